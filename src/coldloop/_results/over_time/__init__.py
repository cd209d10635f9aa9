"""Judges how signals go over time: in a window, after a step, in reaction to another, and against a baseline."""
