"""What this release exported, and its commands with their flags."""

from collections.abc import Mapping

__version__ = "0"


def control_model(path=None, *, pade_order=3): ...
def load(path): ...
def run(
    scenario=None,
    *,
    mode="realtime",
    out=None,
    controller=None,
    plant=None,
    overrides=None,
    overwrite=False,
    page=False,
    baud=None,
    bind=None,
    key=None,
    insecure=False,
): ...
def start(
    scenario=None,
    *,
    mode="realtime",
    out=None,
    controller=None,
    plant=None,
    overrides=None,
    overwrite=False,
    page=False,
    baud=None,
    bind=None,
    key=None,
    insecure=False,
): ...
def tune(run, changes): ...


class InputError(ValueError): ...


class Recording(Mapping):
    def require(self, requirements=None): ...
    def step_response(
        self,
        signal,
        start_s,
        *,
        end_s=None,
        target=None,
        relative_to=None,
        band=None,
        band_percent=None,
        answered_only=False,
    ): ...
    def to_dataframe(self): ...


class RunAborted(RuntimeError): ...


class ScriptedRun:
    time_s = property()
    recording = property()

    def wait(self, duration_s=None, *, until_s=None): ...
    def wait_until(self, condition, timeout_s=None): ...
    def wait_settled(self, signal, *, within, for_s, at=None, timeout_s=None): ...
    def set(self, changes, *, at_s=None): ...
    def ramp(self, changes, over_s, *, at_s=None): ...
    def finish(self): ...
    def stop(self): ...


class WaitTimeout(AssertionError, TimeoutError): ...


COMMANDS = {
    "run": "--mode --out --controller --baud --set --overwrite --page --no-page --page-port --priority --cpu",
    "init": "--out --overwrite",
    "check": "--set --controller",
    "plant": "--bind --mode --set --wait --wait-for-monitor --key --insecure --priority --cpu",
    "ecu": "--plant --controller --baud --wait --stay --key --insecure --priority --cpu",
    "monitor": "--plant --out --overwrite --page --no-page --page-port --page-host --wait --key --insecure",
    "tune": "",
    "report": "--out",
    "export": "--to --overwrite",
    "replay": "--bind --controller --baud --model --tolerance --ignore --wait --key --insecure",
    "compare": "--tolerance --relative --time-tolerance --signal",
    "sweep": "--out --scheduler --jobs --overwrite --case --mode",
    "bench": "--seconds --runs --json --html --budget --compare --peers --split --curve --load --search --bind "
    "--key --insecure --controller --baud --set --priority --cpu",
    "inspect": "--time --period --time-unit --decimal --lap --sheet --name-column --json",
    "identify": "--time --input --output --dead-time --rest --period --time-unit --decimal --lap --sheet "
    "--name-column --json --html",
    "rga": "--speed --afr --exhaust-temp --decimal --json --html",
    "reproduce": "--out",
    "doctor": "--plant --key --insecure",
    "keygen": "--out --add",
    "include": "",
}
