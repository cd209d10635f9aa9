"""C that Embedded Coder generated, bound from the debug information of its shared library."""
