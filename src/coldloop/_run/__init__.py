"""Runs a job: in three processes, offline, or again from its recording."""
