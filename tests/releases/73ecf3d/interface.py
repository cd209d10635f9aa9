"""What this release exported, and its commands with their flags."""

from collections.abc import Mapping

__version__ = "0"


def control_model(path=None, *, pade_order=3): ...
def load(path): ...
def run(scenario=None, *, mode="realtime", out=None, controller=None, overrides=None, overwrite=False, page=False): ...
def tune(run, changes): ...


class InputError(ValueError): ...


class Recording(Mapping): ...


class RunAborted(RuntimeError): ...


COMMANDS = {
    "run": "--mode --out --controller --set --overwrite --page --no-page --page-port --priority --cpu",
    "check": "--set",
    "plant": "--bind --mode --set --wait --wait-for-monitor --key --insecure --priority --cpu",
    "ecu": "--plant --controller --wait --stay --key --insecure --priority --cpu",
    "monitor": "--plant --out --overwrite --page --no-page --page-port --page-host --wait --key --insecure",
    "tune": "",
    "report": "--out",
    "export": "--to --overwrite",
    "replay": "--bind --controller --model --tolerance --wait --key --insecure",
    "compare": "--tolerance --relative --signal",
    "sweep": "--out --scheduler --jobs --overwrite --case --mode",
    "bench": "--seconds --runs --json --html --budget --compare --peers --split --curve --load --search --bind "
    "--key --insecure --controller --set --priority --cpu",
    "identify": "--time --input --output --dead-time --time-unit --decimal --json --html",
    "rga": "--speed --afr --exhaust-temp --decimal --json --html",
    "reproduce": "--out",
    "doctor": "--plant --key --insecure",
    "keygen": "--out --add",
    "include": "",
}
