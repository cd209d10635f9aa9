"""Turns a ``[requirements]`` table into limits on the figures of the summary, and on signals over time."""

from coldloop._scenario.requirements.resolve import resolve_requirements

__all__ = ["resolve_requirements"]
