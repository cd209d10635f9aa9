"""What every other package needs from Python and the system: errors, compilation, files and the clock."""

VERSION = "0.2.0"
