"""A controller that runs on a microcontroller, behind a serial line. docs/serial-protocol.md has the rules."""
