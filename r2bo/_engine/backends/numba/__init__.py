"""The back end in compiled code, for the CPU.

A module whose name starts with `compiled_` compiles as it is imported, and so is imported on first
use.
"""
