"""The two ways to make a run: to its end, or under a script."""

from collections.abc import Mapping
from os import PathLike

from coldloop._api.preparing import Arguments, prepared
from coldloop._api.recording import Recording, load
from coldloop._api.script import ScriptedRun
from coldloop._api.script_channel import ScriptChannel
from coldloop._base.host import require_system
from coldloop._base.stop import stop_on_signals


def run(
    scenario: str | PathLike[str] | Mapping[str, object] | None = None,
    *,
    mode: str = "realtime",
    out: str | PathLike[str] | None = None,
    controller: object = None,
    plant: object = None,
    overrides: Mapping[str, object] | None = None,
    overwrite: bool = False,
    page: bool = False,
    baud: int | None = None,
    bind: str | None = None,
    key: str | PathLike[str] | None = None,
    insecure: bool = False,
) -> Recording:
    """Run a scenario, as ``coldloop run`` does, and return its recording.

    Parameters
    ----------
    scenario
        A TOML file, or the same tables as a dict. Without one, the default cold start.
    mode
        ``"realtime"``, ``"lockstep"`` or ``"offline"``.
    out
        The run folder. Without one, a new folder under ``./runs``.
    controller
        Your own controller: what ``--controller`` takes, or a class, an object of one, or a python-control system.
        The run gets a copy, and keeps that in its folder for a replay.
    plant
        Likewise, in place of the scenario's ``plant.model``.
    overrides
        Values by dotted key, such as ``{"adc.bits": 12}``.
    overwrite
        Whether to replace a run that is already in ``out``.
    page
        Whether to serve the live page, which `tune` needs. Its address is in ``live.url`` in the run folder.
    baud
        The rate of a board's serial line, for ``controller="serial:PORT"``. Without one, 115200.
    bind
        Start no ECU, but wait for a remote one on this address, such as ``"tcp://*:5555"``.
    key, insecure
        With ``bind``, as ``coldloop plant`` takes them.

    Raises
    ------
    InputError
        If the scenario or an argument cannot be used.
    RunAborted
        If no recording was made. A run that fails or aborts after it began is returned: see its
        ``summary["status"]``.
    """
    arguments = Arguments(**locals())
    require_system("coldloop.run")
    with prepared(arguments) as ready, stop_on_signals() as stop:
        try:
            ready.run(stop)
        finally:
            if stop.requested:  # The run has been closed in order. The caller must now stop too.
                raise KeyboardInterrupt
    return load(ready.folder.path)


def start(
    scenario: str | PathLike[str] | Mapping[str, object] | None = None,
    *,
    mode: str = "realtime",
    out: str | PathLike[str] | None = None,
    controller: object = None,
    plant: object = None,
    overrides: Mapping[str, object] | None = None,
    overwrite: bool = False,
    page: bool = False,
    baud: int | None = None,
    bind: str | None = None,
    key: str | PathLike[str] | None = None,
    insecure: bool = False,
) -> ScriptedRun:
    """Start a run for a script to steer, and return it before its first tick. The arguments are those of `run`.

    >>> with coldloop.start("motor.toml", controller="speed_pi.py", mode="offline") as run:
    ...     run.wait(2)
    ...     run.set({"load": 0.05})
    ...     run.wait_until(lambda now: now["current"] > 1, timeout_s=1)
    >>> run.recording.summary["status"]
    """
    arguments = Arguments(**locals())
    require_system("coldloop.start")
    return ScriptedRun(ScriptChannel(prepared(arguments, is_scripted=True)))
