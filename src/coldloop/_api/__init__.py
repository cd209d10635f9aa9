"""The Python API."""

from coldloop._api.linear import control_model
from coldloop._api.recording import Recording, load
from coldloop._api.running import run, start
from coldloop._api.script import ScriptedRun
from coldloop._api.timeouts import WaitTimeout
from coldloop._run.tune import tune

__all__ = ["Recording", "ScriptedRun", "WaitTimeout", "control_model", "load", "run", "start", "tune"]
