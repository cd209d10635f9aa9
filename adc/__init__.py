"""Converts between a table's signals and their words."""
