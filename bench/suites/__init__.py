"""The speed and memory targets, for pytest."""
