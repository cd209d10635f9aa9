"""What is measured of a board. Each figure is recorded as a diagnostic, and no rerun could repeat it."""

from coldloop.protocol.messages import CYCLES as CYCLES
from coldloop.protocol.messages import STACK_BYTES as STACK_BYTES

#: Only in real time: a step's round trip, less the step itself if the board's counter has a known rate.
LINE_US = "serial_line_us"
MEASURED = (CYCLES, STACK_BYTES, LINE_US)
