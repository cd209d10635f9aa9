"""Which of a run's columns hold whole values, which a tolerance for real numbers must not cover."""

from coldloop.protocol.messages import Header, word_names


def whole_columns(header: Header) -> dict[str, str]:
    """By column: ``integer``, ``boolean`` or ``enumeration``."""
    plant, setup, types = header.plan.get("plant", {}), header.setup, dict[str, str]()
    for table in ("sensors", "actuators", "outputs"):
        for name, signal in plant.get(table, {}).items():
            if signal.get("type") in ("integer", "boolean"):
                types[name] = "enumeration" if signal.get("is_enumeration") else signal["type"]
    for signal in (*setup.signals.sensors, *setup.signals.actuators):
        if signal.name in types:
            derived = f"{signal.name}_actual", *word_names([signal], header.ecu.horizon)
            types |= dict.fromkeys(derived, types[signal.name])
    return types
