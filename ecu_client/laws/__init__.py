"""The control laws that an ECU can run."""
