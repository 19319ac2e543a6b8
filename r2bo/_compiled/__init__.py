"""Tools for the compiled functions. A module that holds any is imported on first use."""
