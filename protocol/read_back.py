"""The columns that tell what a model had from what it was given. They are recorded, and are not shown to the user.

A model may move its own parameter or tunable. So a parameter's column is read from the plant, and each value that a
script sets has a column beside it. A tunable's column is the value that was sent, and a diagnostic reads it back.
"""

import sys
from collections.abc import Iterable

from coldloop.protocol.messages import Column, ControllerSettings, EcuInfo, Tunable

#: An ECU's last tunable, if it has this name. For each of the others in turn, `count_bits` bits count how often it
#: has been set, also to the same value. One bit would lose two changes that an outage hid.
SET_COUNTS = "coldloop_times_set"
#: A diagnostic. Bit ``i`` is set for as long as the controller has not read key ``i`` of `watched_keys`.
UNREAD_SETTINGS = "coldloop_unread_settings"
#: As many bits as a recorded number holds.
EXACT_BITS = 52
_WIRING = ("inputs", "outputs", "interface", "start_s", "stop_s", "tolerance", "model_step_s", "log_all")
#: Stands for a parameter that is not a finite number, since a blank stands for its first value.
NOT_FINITE = sys.float_info.max
#: Of a window's steps after a tick: the worst value and its step; and once, the first that broke it and its step.
WINDOW_FIELDS = ("worst", "worst_step", "first", "first_step")
_OF_THE_RIG = ("coldloop_set_", "coldloop_window_")


def read_back_name(tunable: str) -> str:
    """The diagnostic that has a tunable's value after each step."""
    return f"coldloop_read_{tunable}"


def set_name(parameter: str) -> str:
    """The column that has a value at each tick at which a script sets a parameter, or a stimulus is overridden."""
    return f"coldloop_set_{parameter}"


def window_names(index: int) -> list[str]:
    """The columns of one of a plan's windows."""
    return [f"coldloop_window_{index}_{field}" for field in WINDOW_FIELDS]


def has_set_counts(ecu: EcuInfo) -> bool:
    """Whether its tunables end with `SET_COUNTS`."""
    return bool(ecu.tunables) and ecu.tunables[-1].name == SET_COUNTS


def count_bits(ecu: EcuInfo) -> int:
    """The width of each count in `SET_COUNTS`."""
    return EXACT_BITS // max(len(ecu.tunables) - 1, 1)


def sparse_columns(parameters: Iterable[Tunable]) -> set[str]:
    """Those that are blank throughout most runs: a model may have many parameters, of which few ever move."""
    return {name for parameter in parameters for name in (parameter.name, set_name(parameter.name))}


def watched_keys(controller: ControllerSettings) -> list[str]:
    """The keys that have a bit in `UNREAD_SETTINGS`: the settings, then any that only an exported model takes."""
    table = controller.model_dump()
    wiring = [key for key, value in (table | table.get("options", {})).items() if key in _WIRING and value]
    return [*(f"settings.{name}" for name in controller.settings), *wiring][:EXACT_BITS]


def internal_columns(ecu: EcuInfo, columns: Iterable[Column]) -> set[str]:
    """The names that a run's internal columns may have."""
    read = (read_back_name(tunable.name) for tunable in ecu.tunables)
    rigs = (c.name for c in columns if c.role in ("setting", "wire") and c.name.startswith(_OF_THE_RIG))
    return {SET_COUNTS, UNREAD_SETTINGS, *read, *rigs}
