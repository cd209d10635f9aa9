"""What is imported before one of our own processes starts: in a fork server, once for all of its forks.

A server calls the module's ``for_further_runs``, if it has one, once a second run is asked of it.
"""
