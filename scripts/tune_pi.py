"""Tunes the example PI controller: ``tune_pi.py examples/cold_start.toml``, or ``examples/production.toml``.

Numbers of the scenario may follow, as ``KEY=VALUE``. The cost is the sum of the three mean errors, each as a share
of its limit in that scenario.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from scipy.optimize import differential_evolution

from coldloop._results.summary import summarise
from coldloop._run.offline import run_in_memory
from coldloop._run.offline_loop import load_kernels
from coldloop._scenario.file import load_scenario
from coldloop._scenario.planning import plan_run
from tests.support import ROOT

#: Powers of ten.
RANGES = {
    "air_kp": (-6, -2),
    "air_ki": (-6, -2),
    "fuel_kp": (-6, -2),
    "fuel_ki": (-6, -1),
    "spark_kp": (-3, 1),
    "spark_ki": (-2, 2),
}


@contextmanager
def pi_library() -> Iterator[str]:
    """The C form gives the same commands as the Python one, and sooner."""
    with TemporaryDirectory() as scratch:
        library = str(Path(scratch, "pi.so"))
        flags = ["-O2", "-ffp-contract=off", "-shared", "-fPIC", f"-I{ROOT}/src/coldloop/include"]
        subprocess.run(["cc", *flags, ROOT / "examples/pi/pi.c", "-o", library], check=True)
        # Each run is a fork, which would load them again.
        load_kernels(plan_run(load_scenario(ROOT / "examples/production.toml", {}), "offline", library))
        yield library


def gains_of(powers):
    return {name: float(f"{10**power:.3g}") for name, power in zip(RANGES, powers, strict=True)}


def cost(powers, path, overrides, library):
    job = plan_run(load_scenario(path, overrides | {"controller.settings": gains_of(powers)}), "offline", library)
    summary = summarise(run_in_memory(job))
    if summary["status"] == "aborted":
        return 1e6
    return sum(limit["value"] / limit["max"] for limit in summary["requirements"] if "tracking." in limit["path"])


def main(path, *changes):
    overrides = {key: float(value) for key, value in (change.split("=") for change in changes)}
    with pi_library() as library:
        best = differential_evolution(
            cost,
            list(RANGES.values()),
            (Path(path), overrides, library),
            seed=0,
            popsize=8,
            maxiter=50,
            tol=1e-3,
            polish=False,
        )
    print(gains_of(best.x), f"cost {best.fun:.3g}, after {best.nfev} runs")


if __name__ == "__main__":
    main(*sys.argv[1:])
