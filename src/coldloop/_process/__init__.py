"""The one supervisor, which starts, watches and stops every process that runs users' code."""
