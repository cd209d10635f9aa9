"""Binary formats, each through its own library, which is imported only for a file that needs it."""
