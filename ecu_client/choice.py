"""Which controller an ECU runs: the user's if its command line names one, else the one that the plant asks for."""

from pathlib import Path
from pkgutil import resolve_name

from coldloop._base.errors import InputError
from coldloop._models.kinds import located, parse_model
from coldloop._models.spec import ModelSpec, Spec
from coldloop.ecu_client.controller import Controller
from coldloop.ecu_client.drivers import DRIVERS, DriverSpec
from coldloop.protocol.messages import Setup


def driver_of(text: str) -> type[DriverSpec] | None:
    """The driver that a ``--controller`` names, if any."""
    scheme, colon, _ = text.lower().partition(":")
    return resolve_name(DRIVERS[scheme]) if colon and scheme in DRIVERS else None


def located_controller(text: str, folder: Path) -> str:
    """A ``--controller`` whose file, if it names one, is relative to a folder."""
    return text if driver_of(text) else located(text, folder)


def parse_controller(text: str | None, baud: int | None = None) -> Spec | None:
    """Read ``--controller`` and ``--baud``, and refuse what would not load. Nothing is loaded or opened."""
    if text is not None and (driver := driver_of(text)):
        return driver.parse(text.partition(":")[2].strip(), baud)
    if baud is not None:
        raise InputError("--baud is for a board. Give one with --controller serial:PORT, or leave --baud out.")
    if text is None:
        return None
    spec = parse_model(text, "controller", map(resolve_name, DRIVERS.values()))
    spec.check()
    return spec


def build_controller(spec: Spec | None, setup: Setup) -> Controller:
    """Compile the controller and put it in its first state."""
    if isinstance(spec, DriverSpec):
        return spec.connect(setup)
    if isinstance(spec, ModelSpec):
        from coldloop.ecu_client.user_controller import user_controller

        return user_controller(spec, setup)
    from coldloop.ecu_client.laws.builtin import builtin_controller

    return builtin_controller(setup)
