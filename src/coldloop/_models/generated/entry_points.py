"""Picks a generated model's functions from those that its library exports."""

import re
from pathlib import Path

from coldloop._base.errors import InputError, suggest


def entry_points(path: Path, exported: list[str], model: str) -> dict[str, list[str]]:
    """Return the names to call, in order, to ``initialise``, ``step`` and ``terminate`` it."""

    def named(prefix: str, ending: str) -> list[str]:
        return [name for name in exported if re.fullmatch(f"{re.escape(prefix)}_(?i:{ending})", name)]

    starts = "initiali[sz]e|init"
    prefixes = sorted({found[1] for name in exported if (found := re.fullmatch(r"(.+)_(?i:step\d*|output)", name))})
    if model and model not in prefixes:
        raise InputError(f"{path}: has no function {model}_step. {suggest(model, prefixes) if prefixes else ''}")
    if not prefixes:
        raise InputError(
            f"{path}: exports neither MODEL_step, as generated code does, nor the two functions of coldloop.h. "
            "Build it from the model's C files, with these functions visible."
        )
    if not (whole := [prefix for prefix in ([model] if model else prefixes) if named(prefix, starts)]):
        raise InputError(
            f"{path}: has no {model or prefixes[0]}_initialize or _init. Give its first function that name."
        )
    if len(whole) > 1:
        raise InputError(f"{path}: holds several models. Name one as {path.name}:NAME, from {', '.join(whole)}.")
    if whole[0] in exported:
        raise InputError(
            f"{path}: allocates its own memory, in {whole[0]}(). In the code's interface settings, turn off "
            '"Use dynamic memory allocation for model initialization", and generate it again.'
        )
    if len(named(whole[0], r"step\d*")) > 1:
        raise several_rates(path)
    steps = named(whole[0], r"step\d*") or [*named(whole[0], "output"), *named(whole[0], "update")]
    return {
        "initialise": named(whole[0], starts)[:1],
        "step": steps,
        "terminate": named(whole[0], "terminate|term")[:1],
    }


def several_rates(path: Path) -> InputError:
    """The error for code that needs a scheduler."""
    advice = 'In the solver\'s settings, turn off "Treat each discrete rate as a separate task", and generate it again'
    return InputError(f"{path}: steps each of several rates apart. {advice}.")
