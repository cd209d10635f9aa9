"""The errors that reach users as a message, never as a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A scenario, file or argument cannot be used. The message says where and what to do."""


class RunAborted(RuntimeError):
    """A run could not start, or stopped without leaving a recording."""


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known word, or lists them if none is near."""
    by_folded = {name.casefold(): name for name in known}
    folded = word.casefold()
    nearest = get_close_matches(folded, by_folded, n=1, cutoff=0.6) or [
        name for name in by_folded if folded and folded in name
    ]
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    names = list(by_folded.values())
    if not names:
        return "There is none to choose from."
    return f"Choose from: {', '.join(names[:40])}{', ...' if len(names) > 40 else ''}."
