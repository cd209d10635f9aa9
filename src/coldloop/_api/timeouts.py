"""What a wait that came to nothing says."""

import ast
import linecache
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from coldloop._api.readings import Rows

_MAX_SIGNALS = 6


class WaitTimeout(AssertionError, TimeoutError):
    """What a script waited for had not happened when its time was up, or when the run ended."""


def condition_in_words(condition: Callable[..., object]) -> str:
    """A lambda's own text, or a function's name; and where it stands."""
    if (code := getattr(condition, "__code__", None)) is None:
        return repr(condition)[:200]
    words = code.co_name
    with suppress(SyntaxError, ValueError):
        tree = ast.parse("".join(linecache.getlines(code.co_filename)))
        found = [node for node in ast.walk(tree) if isinstance(node, ast.Lambda) and node.lineno == code.co_firstlineno]
        if words == "<lambda>" and len(found) == 1:
            words = ast.unparse(found[0].body)[:200]
    return f"{words} ({Path(code.co_filename).name}, line {code.co_firstlineno})"


def signals_in_words(rows: Rows, indices: Iterable[int], first_tick: int, end_tick: int) -> str:
    """What these columns were during a wait."""
    sentences = []
    for index in [index for index in indices if rows.name_of[index] != "tick"][:_MAX_SIGNALS]:
        name = rows.name_of[index]
        last = rows.value(index, end_tick - 1)
        seen = rows.values(index, first_tick, end_tick)
        amount = f"{last:.6g} {rows.units[name]}".strip()
        if not len(seen):
            sentences.append(f"{name} was last {amount}.")
        elif seen.min() == seen.max() == last:
            sentences.append(f"{name} stayed at {amount}.")
        else:
            sentences.append(f"{name} was between {seen.min():.6g} and {seen.max():.6g}, and ended at {amount}.")
    return " ".join(sentences)
