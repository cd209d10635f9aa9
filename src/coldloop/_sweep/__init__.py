"""Runs many variants of a scenario into one table."""
