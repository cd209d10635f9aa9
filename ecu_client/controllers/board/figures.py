"""What is measured of a board. Each figure is recorded as a diagnostic, and no rerun could repeat it."""

CYCLES, STACK_BYTES = "target_cycles", "target_stack_bytes"
#: Only in real time: a step's round trip, less the step itself if the board's counter has a known rate.
LINE_US = "serial_line_us"
MEASURED = (CYCLES, STACK_BYTES, LINE_US)
