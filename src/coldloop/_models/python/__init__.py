"""Python code: a class, a function or a python-control system."""
