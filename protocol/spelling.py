"""Users' names on the wire. An ECU may look any of them up in lower case, so that is how the setup travels."""

from collections.abc import Mapping
from typing import Any, TypeVar

from adc.table import Data, Quantity, SignalTable
from loop_base.names import lower_case_aliases, with_aliases
from protocol.messages import ControllerSettings, Setup

_Named = TypeVar("_Named", bound=Quantity)


class _AsWritten(Data):
    #: By a signal's name on the wire.
    signals: dict[str, str]
    settings: tuple[str, ...]


class _Respelt(ControllerSettings):
    as_written: _AsWritten | None = None


def for_any_ecu(setup: Setup) -> Setup:
    """Put the signals' names in lower case, and give each setting under its lower-case name too."""
    names = [quantity.name for quantity in (*setup.signals.sensors, *setup.signals.actuators, *setup.references)]
    written = _AsWritten(signals=lower_case_aliases(names), settings=tuple(setup.controller.settings))
    if not written.signals and not lower_case_aliases(written.settings):
        return setup
    tables: dict[str, Any] = {
        key: with_aliases(item) if isinstance(item, dict) else item
        for key, item in setup.controller.model_dump().items()
    }
    return _renamed(
        setup, {name: alias for alias, name in written.signals.items()}, _Respelt(**tables, as_written=written)
    )


def as_written(setup: Setup) -> Setup:
    """Undo `for_any_ecu`."""
    if (written := setup.controller.read_as(_Respelt).as_written) is None:
        return setup
    settings = {name: setup.controller.settings[name] for name in written.settings}
    return _renamed(setup, written.signals, setup.controller.model_copy(update={"settings": settings}))


def _renamed(setup: Setup, names: Mapping[str, str], controller: ControllerSettings) -> Setup:
    def renamed(quantities: tuple[_Named, ...], *fields: str) -> tuple[_Named, ...]:
        return tuple(
            q.model_copy(update={field: names.get(getattr(q, field), getattr(q, field)) for field in ("name", *fields)})
            for q in quantities
        )

    signals = SignalTable(sensors=renamed(setup.signals.sensors), actuators=renamed(setup.signals.actuators))
    references = renamed(setup.references, "sensor")
    return setup.model_copy(update={"signals": signals, "references": references, "controller": controller})
