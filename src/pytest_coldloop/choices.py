"""What the command line and the ini file make of a test's arguments to ``start_run``."""

from collections.abc import Mapping
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import pytest

from coldloop._models.kinds import file_of, located
from coldloop._models.spec import split_name
from coldloop._scenario.paths import found_in
from coldloop.ecu_client.choice import driver_of, located_controller

_FILES, _CONTROLLER = ("scenario", "controller", "plant"), "coldloop_controller"


def arguments_for(item: pytest.Item, given: dict[str, Any]) -> dict[str, Any]:
    """The command line's ECU replaces the test's. A test that names its mode keeps it."""
    config, option, here = item.config, item.config.option, item.config.invocation_params.dir
    arguments = {name: _beside(item.path.parent, value) if name in _FILES else value for name, value in given.items()}
    for name in ("scenario", "overrides"):
        if isinstance(given.get(name), Mapping):
            arguments[name] = found_in(item.path.parent, "", given[name])
    if option.coldloop_bind and option.coldloop_controller:
        pytest.exit("Give --coldloop-bind or --coldloop-controller, not both.", pytest.ExitCode.USAGE_ERROR)
    if option.coldloop_bind:
        key = option.coldloop_key and here / option.coldloop_key
        remote = {"bind": option.coldloop_bind, "key": key, "insecure": option.coldloop_insecure}
        arguments |= {"controller": None, "baud": None, **remote}
    elif option.coldloop_controller:
        arguments |= {"controller": located_controller(option.coldloop_controller, here), "baud": None}
    elif arguments.get("controller") is None and not arguments.get("bind") and (ini := config.getini(_CONTROLLER)):
        arguments["controller"] = located_controller(ini, config.inipath.parent if config.inipath else here)
    if option.coldloop_baud:
        arguments["baud"] = option.coldloop_baud
    return {"mode": option.coldloop_mode or ("realtime" if has_one_ecu(arguments) else "offline")} | arguments


def has_one_ecu(arguments: dict[str, Any]) -> bool:
    """Whether its ECU is a board or a remote one, which serves one run at a time."""
    controller = arguments.get("controller")
    driver = driver_of(controller) if isinstance(controller, str) else None
    return bool(arguments.get("bind") or (driver and driver.is_exclusive))


def _beside(folder: Path, given: object) -> object:
    """A file that is not beside the test, but is in the working folder, stays as it is."""
    if not isinstance(given, str | PathLike) or driver_of(spec := fspath(given)):
        return given
    source = split_name(spec)[0]
    if Path(source).exists() and not (folder / source).exists():
        return spec
    return located(spec, folder) if file_of(spec) or source != spec else folder / spec
