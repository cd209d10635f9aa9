"""Converts between a table's signals and their 16-bit words."""
