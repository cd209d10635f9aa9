"""C libraries: those with the functions of ``coldloop.h``."""
