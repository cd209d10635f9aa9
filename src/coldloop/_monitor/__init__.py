"""The monitor process: it records a run as it goes on, and serves its live page."""
