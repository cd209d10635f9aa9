"""What a replay has shown: how much it compared, what it could not, and whether that earns SAME."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from coldloop._models.spec import Spec
from coldloop._results.compare import Difference
from coldloop._results.reader import Run
from coldloop._results.signal_types import whole_columns
from coldloop._run.corrections import corrections_since
from coldloop._run.replay import Comparison, ReplayTolerance
from coldloop._run.replay_ticks import whole_ticks
from coldloop.protocol.messages import HISTORY_TICKS, word_names
from coldloop.protocol.read_back import window_names

#: Measured, or given to the replay: no rerun can check these.
_INPUTS = ("tick", "cmd_step", "ecu", "ecu_count", "ecu_history")
_MAX_NAMED = 12
_SIDES = ("recorded", "in the replay")


class ReplayVerdict(NamedTuple):
    """A word, a sentence, and further lines."""

    word: str
    sentence: str
    details: list[str]

    @property
    def holds(self) -> bool:
        """Whether all that was asked for was compared, and agrees."""
        return self.word in ("SAME", "PLANT AGREES")


def verdict_of(
    run: Run,
    plant: Comparison | None,
    ecus: Sequence[Comparison] | None,
    tolerance: ReplayTolerance,
    models: Mapping[str, Spec | None] | None = None,
) -> ReplayVerdict:
    """A side that was not rerun is None. ``models`` names the user's, by side."""
    # On a tie the plant comes first: a wrong sensor word is the cause of a wrong command.
    parts = [*([plant] if plant else []), *(ecus or ())]
    count, setup = whole_ticks(run), run.header.setup
    commands, recorded = sum(ecu.ticks for ecu in ecus or ()), int(np.isfinite(run.data["cmd_step"]).sum())
    floats = {signal.name: signal for signal in setup.signals.actuators if signal.type == "float"}
    compared = {name for part in parts for name in part.columns if name in run.declared}
    details = [
        f"Compared: {len(compared)} columns, in {count} of the run's {setup.ticks} ticks, "
        f"with {commands} of its {recorded} recorded commands computed again."
    ]
    checkable = [c.name for c in run.columns if c.role not in ("setting", "fault", "timing") and c.name not in _INPUTS]
    left = [name for name in checkable if name not in compared]
    named = "".join(f"{name}, " for name in left[:_MAX_NAMED]) + (
        f"{len(left) - _MAX_NAMED} more, " * (len(left) > _MAX_NAMED)
    )
    details.append(
        f"Not compared: {named}{'and ' * bool(left)}timing, settings and fault switches, which are taken as recorded."
    )
    if not run.ending.completed and not run.lacks_its_end:
        details.append(f"The run itself was aborted: {run.ending.reason}.")

    if found := [difference for part in parts for difference in part.differences if not _is_in_doubt(difference, part)]:
        first = min(found, key=lambda difference: difference.tick)
        if first.column in [quantity.name for quantity in run.header.ecu.diagnostics]:
            details.append(f"If that diagnostic cannot repeat, as a solver's time cannot, add --ignore {first.column}.")
        for window in (window for window, index in run.windows.items() if first.column in window_names(index)):
            details.append(f"That column has what a window on {window.signal} found between this tick and the next.")
        if tolerance.allows_any and (kind := whole_columns(run.header).get(first.column)):
            remedy = ", unless you name one, as in --tolerance NAME=1" * (kind == "integer")
            details.append(f"A tolerance does not cover {kind}s{remedy}.")
        elif tolerance.allows_any and first.column in word_names(list(floats.values()), run.header.ecu.horizon):
            details.append("A tolerance covers a float only if you name it, in its unit: --tolerance NAME=1e-9.")
        for side, differs in (
            ("plant", plant and plant.differences),
            ("controller", any(e.differences for e in ecus or ())),
        ):
            details += corrections_since(run, side, (models or {}).get(side)) if differs else ()
        return ReplayVerdict("DIFFERENT", f"First at {first.words(setup.tick_ns, _SIDES)}.", details)
    if doubted := next((part for part in parts if part.differences), None):
        sentence = (
            f"No answer came for over {HISTORY_TICKS} ticks before tick {doubted.guessed_before}, so the recording "
            "does not say which of those the ECU computed. Its commands agree until then, and cannot be checked after."
        )
        details.append(f"With a guess, they differ at {doubted.differences[0].words(setup.tick_ns, _SIDES)}.")
        return ReplayVerdict("INCOMPLETE", sentence, details)
    if run.gaps() or run.lacks_its_end:
        return ReplayVerdict("INCOMPLETE", f"The first {count} ticks agree, and the recording lacks the next.", details)
    if not recorded:
        return ReplayVerdict("INCOMPLETE", "The recording holds no command, so none was compared.", details)
    if ecus is None:
        sentence = f"In all {count} ticks, states and sensor words agree. No command was compared"
        return ReplayVerdict(
            "PLANT AGREES", f"{sentence}: name {run.header.ecu.name!r} with --controller or --bind.", details
        )
    if commands < recorded:
        return ReplayVerdict("INCOMPLETE", "The recording does not say which ECU gave some of its commands.", details)
    checked = "states, sensor words and command words" if plant else "the ECU's command words"
    named_words = "".join(f", and {name} to within {words:.15g}" for name, words in tolerance.by_actuator.items())
    how = f"to within {tolerance.words} words{named_words}" if tolerance.allows_any else "bit for bit"
    return ReplayVerdict("SAME", f"In all {count} ticks, {checked} agree {how}.", details)


def _is_in_doubt(difference: Difference, part: Comparison) -> bool:
    return part.guessed_before is not None and difference.tick >= part.guessed_before
