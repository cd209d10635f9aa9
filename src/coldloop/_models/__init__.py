"""Loads and runs what a user brings as a plant or a controller: a Python object, an FMU or a C library."""
