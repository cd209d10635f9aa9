"""A scenario's references: their keys, and the points that each gives."""
