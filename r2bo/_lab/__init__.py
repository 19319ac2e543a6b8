"""Whole experiments on top of the core: spaces, rounds, runs, campaigns and their sheets."""
