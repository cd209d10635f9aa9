"""The cold-start engine of Amini and Shahbakhti. docs/model.md gives the readings of its equations."""
