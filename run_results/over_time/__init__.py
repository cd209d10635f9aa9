"""Requirements on how signals go over time: windows, steps and reactions, and where each was first broken."""
