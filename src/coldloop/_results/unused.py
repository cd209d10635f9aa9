"""Notes on what the user gave, and only the run could show to have had no effect."""

from collections.abc import Iterator

import numpy as np

from coldloop._results.reader import Run
from coldloop.protocol.read_back import UNREAD_SETTINGS, set_name, watched_keys


def unused_notes(run: Run) -> Iterator[str]:
    """Yield a sentence for each kind."""
    if unread := unread_keys(run):
        yield f"{run.header.ecu.name} never read {', '.join(unread)}, which therefore had no effect."
    yield from _overruled_changes(run)
    stimuli = {stimulus["parameter"]: stimulus["label"] for stimulus in run.header.plan.get("stimuli", ())}
    for fault in run.header.plan.get("faults", ()) if stimuli else ():
        if fault["kind"] == "step" and fault["target"] in stimuli and run.data[f"fault_{fault['name']}"].any():
            stimulus = f"stimulus.{stimuli[fault['target']]}"
            yield f"While the fault {fault['name']} held {fault['target']}, {stimulus} had no effect."


def unread_keys(run: Run) -> list[str]:
    """The scenario's keys for its controller that this one, in Python, never looked at."""
    masks = run.internal.get(UNREAD_SETTINGS, np.zeros(0))
    mask = int(masks[np.isfinite(masks)][-1:].sum())
    keys = watched_keys(run.header.setup.controller) if mask else ()
    return [f"controller.{key}" for bit, key in enumerate(keys) if mask >> bit & 1]


def _overruled_changes(run: Run) -> Iterator[str]:
    """A script is refused a change that a fault will overrule, but the fault may be switched on afterwards."""
    parameters = {parameter.label: parameter.name for parameter in run.header.parameters}
    for fault in run.header.plan.get("faults", ()) if run.internal else ():
        if fault["kind"] == "step" and (name := set_name(parameters.get(fault["target"], ""))) in run.internal:
            is_set, is_held = np.isfinite(run.internal[name]), run.data[f"fault_{fault['name']}"] > 0
            ends_a_ramp = np.append(False, (is_set & ~is_held)[:-1]) & ~np.append(is_set[1:], False)
            for time_s in run.data["time_s"][is_set & is_held & ~ends_a_ramp][:1]:
                yield (
                    f"The script changed {fault['target']} at {time_s:g} s, while the fault {fault['name']} held it. "
                    "The plant got no such change before the fault ended."
                )
