"""A setup as it travels, in a form that every ECU reads correctly.

An ECU may look up any of a user's names in lower case, and may know only the rule for real signals' words.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from pydantic import Field

from coldloop._base.names import lower_case_aliases, with_aliases
from coldloop.adc.table import Data, Quantity, Signal, SignalTable, SignalType
from coldloop.protocol.messages import ControllerSettings, Setup

_Named = TypeVar("_Named", bound=Quantity)


class _AsWritten(Data):
    #: By a signal's name on the wire.
    signals: dict[str, str]
    settings: tuple[str, ...]
    #: By the name that it was given: the type and ``high`` of each signal that is not real.
    whole: dict[str, tuple[SignalType, float]] = Field(default_factory=dict)


class _Respelt(ControllerSettings):
    as_written: _AsWritten | None = None


def for_any_ecu(setup: Setup) -> Setup:
    """As `in_lower_case`. A whole signal of up to 16 bits becomes the real one with the same words."""
    first_points = (
        r if r.sensor else r.model_copy(update={"times_s": r.times_s[:1], "values": r.values[:1]})
        for r in setup.references
    )
    setup = setup.model_copy(update={"references": tuple(first_points)})
    signals = (*setup.signals.sensors, *setup.signals.actuators)
    whole = {signal.name: (signal.type, signal.high) for signal in signals if signal.is_whole and not signal.resolution}
    return _respelt(_retyped(setup, lambda s: ("real", s.low + s.span) if s.name in whole else (s.type, s.high)), whole)


def in_lower_case(setup: Setup) -> Setup:
    """Put the signals' names in lower case, and give each setting under its lower-case name too."""
    return _respelt(setup, {})


def _respelt(setup: Setup, whole: Mapping[str, tuple[SignalType, float]]) -> Setup:
    names = [quantity.name for quantity in (*setup.signals.sensors, *setup.signals.actuators, *setup.references)]
    written = _AsWritten(
        signals=lower_case_aliases(names), settings=tuple(setup.controller.settings), whole=dict(whole)
    )
    if not written.signals and not lower_case_aliases(written.settings) and not whole:
        return setup
    tables: dict[str, Any] = {
        key: with_aliases(item) if isinstance(item, dict) else item
        for key, item in setup.controller.model_dump(exclude={"as_written"}).items()
    }
    return _renamed(
        setup, {name: alias for alias, name in written.signals.items()}, _Respelt(**tables, as_written=written)
    )


def as_written(setup: Setup) -> Setup:
    """Undo `for_any_ecu`."""
    if (written := setup.controller.read_as(_Respelt).as_written) is None:
        return setup
    settings = {name: setup.controller.settings[name] for name in written.settings}
    setup = _renamed(setup, written.signals, setup.controller.model_copy(update={"settings": settings}))
    return _retyped(setup, lambda signal: written.whole.get(signal.name, (signal.type, signal.high)))


def _retyped(setup: Setup, type_and_high: Callable[[Signal], tuple[SignalType, float]]) -> Setup:
    def retyped(signals: tuple[Signal, ...]) -> tuple[Signal, ...]:
        return tuple(s.model_copy(update=dict(zip(("type", "high"), type_and_high(s), strict=True))) for s in signals)

    signals = SignalTable(sensors=retyped(setup.signals.sensors), actuators=retyped(setup.signals.actuators))
    return setup.model_copy(update={"signals": signals})


def _renamed(setup: Setup, names: Mapping[str, str], controller: ControllerSettings) -> Setup:
    def renamed(quantities: tuple[_Named, ...], *fields: str) -> tuple[_Named, ...]:
        return tuple(
            q.model_copy(update={field: names.get(getattr(q, field), getattr(q, field)) for field in ("name", *fields)})
            for q in quantities
        )

    signals = SignalTable(sensors=renamed(setup.signals.sensors), actuators=renamed(setup.signals.actuators))
    references = renamed(setup.references, "sensor")
    return setup.model_copy(update={"signals": signals, "references": references, "controller": controller})
