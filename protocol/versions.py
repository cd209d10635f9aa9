"""Which version of the wire protocol a run needs. It uses the oldest that will do, so that every ECU can serve it."""

from collections.abc import Iterator, Sequence

from coldloop.adc.table import MASK_BITS, MIN_BITS, Signal, SignalTable
from coldloop.protocol.messages import Reference


def beyond_16_bit_words(signals: Sequence[Signal], references: Sequence[Reference]) -> Iterator[str]:
    """Yield a clause for each signal and stimulus that neither first protocol can carry, the wire's or the serial."""
    for signal in signals:
        if signal.type == "float":
            yield f"{signal.name} is a float"
        elif signal.word_bytes > 2:
            yield f"{signal.name} has {signal.bits} bits"
        elif signal.resolution:
            yield f"{signal.name} has a resolution"
    yield from (f"the stimulus {reference.name} goes to the ECU" for reference in references if not reference.sensor)


def need_for_version_2(table: SignalTable, references: Sequence[Reference]) -> str:
    """Why version 1 will not do, as a clause; or nothing."""
    signals, groups = (*table.sensors, *table.actuators), {"sensors": table.sensors, "actuators": table.actuators}
    needs = (
        *beyond_16_bit_words(signals, references),
        *(f"it has over {MASK_BITS} {word}" for word, group in groups.items() if len(group) > MASK_BITS),
        *(f"{signal.name} has under {MIN_BITS} bits" for signal in signals if signal.bits < MIN_BITS),
        *(f"{signal.name} has a period of its own" for signal in table.actuators if signal.period_ticks > 1),
    )
    return needs[0] if needs else ""
