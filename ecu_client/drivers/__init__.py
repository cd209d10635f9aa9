"""Controllers that run outside the ECU's process, and the ways to reach them."""
