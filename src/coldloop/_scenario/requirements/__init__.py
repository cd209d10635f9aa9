"""Turns a ``[requirements]`` table into limits on the figures of the summary, and on signals over time."""
