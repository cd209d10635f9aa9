"""The plant between its converters: steps it, samples it, injects faults, and writes each tick's row."""
