"""Users' names on the wire. An ECU may look any of them up in lower case, so that is how the setup travels."""

from collections.abc import Mapping
from typing import Any, TypeVar

from adc.table import Quantity, SignalTable
from loop_base.names import lower_case_aliases, with_aliases
from protocol.messages import Setup

_AS_WRITTEN = "as_written"
_Named = TypeVar("_Named", bound=Quantity)


def for_any_ecu(setup: Setup) -> Setup:
    """Put the signals' names in lower case, and give each setting under its lower-case name too."""
    names = [quantity.name for quantity in (*setup.signals.sensors, *setup.signals.actuators, *setup.references)]
    signals, settings = lower_case_aliases(names), list(setup.controller.get("settings", {}))
    if not signals and not lower_case_aliases(settings):
        return setup
    controller = {key: with_aliases(item) if isinstance(item, dict) else item for key, item in setup.controller.items()}
    controller[_AS_WRITTEN] = {"signals": signals, "settings": settings}
    return _renamed(setup, {name: alias for alias, name in signals.items()}, controller)


def as_written(setup: Setup) -> Setup:
    """Undo `for_any_ecu`."""
    if (written := setup.controller.get(_AS_WRITTEN)) is None:
        return setup
    controller = {key: item for key, item in setup.controller.items() if key != _AS_WRITTEN}
    controller["settings"] = {name: controller["settings"][name] for name in written["settings"]}
    return _renamed(setup, written["signals"], controller)


def _renamed(setup: Setup, names: Mapping[str, str], controller: dict[str, Any]) -> Setup:
    def renamed(quantities: tuple[_Named, ...], *fields: str) -> tuple[_Named, ...]:
        return tuple(
            q.model_copy(update={field: names.get(getattr(q, field), getattr(q, field)) for field in ("name", *fields)})
            for q in quantities
        )

    signals = SignalTable(sensors=renamed(setup.signals.sensors), actuators=renamed(setup.signals.actuators))
    references = renamed(setup.references, "sensor")
    return setup.model_copy(update={"signals": signals, "references": references, "controller": controller})
