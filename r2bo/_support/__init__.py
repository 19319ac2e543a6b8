"""Helpers that know nothing of acquisition functions: checks, seeds, threads and the like."""
