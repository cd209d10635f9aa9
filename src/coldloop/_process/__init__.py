"""The one supervisor, which starts, watches and stops every process that runs users' code."""

#: Whether this process has run no code but ours, as the command has. It then needs no fork server.
is_clean = False
