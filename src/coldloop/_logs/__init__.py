"""Reads columns of numbers from logs as loggers and spreadsheets save them."""
