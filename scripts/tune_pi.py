"""Tunes the example PI controller on the default cold start, and prints it beside the DSMC.

The cost is the sum of the three mean errors, each as a share of its limit in examples/cold_start.toml.
"""

import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.optimize import differential_evolution

from coldloop._launch.offline import run_in_memory
from coldloop._scenario.file import load_scenario
from coldloop._scenario.planning import plan_run
from tests.support import ROOT, mean_errors

LIMITS = (0.01, 0.05, 0.1)
#: Powers of ten.
RANGES = {
    "air_kp": (-6, -2),
    "air_ki": (-6, -2),
    "fuel_kp": (-6, -2),
    "fuel_ki": (-6, -1),
    "spark_kp": (-3, 1),
    "spark_ki": (-2, 2),
}
CASES = {
    "Default": {},
    "Load step of 20 N m": {"faults.load": {"kind": "step", "parameter": "load_nm", "value": 20, "start_s": 15}},
    "Speed noise of 0.05 rad/s": {"faults.noise": {"kind": "noise", "signal": "speed_rad_s", "sigma": 0.05}},
    "8 ms of delay": {"network.delay_s": 0.008},
}


def errors_of(controller, overrides):
    run = run_in_memory(plan_run(load_scenario(None, overrides), "offline", controller))
    return mean_errors(run.data) if run.ending.completed else np.full(3, 1e3), run.data["tailpipe_hc_g"][-1]


def main():
    with TemporaryDirectory() as scratch:
        library = str(Path(scratch, "pi.so"))
        flags = ["-O2", "-ffp-contract=off", "-shared", "-fPIC", f"-I{ROOT}/coldloop/include"]
        subprocess.run(["cc", *flags, ROOT / "examples/pi/pi.c", "-o", library], check=True)

        def settings(powers):
            return {
                "controller.settings": {name: float(f"{10**p:.3g}") for name, p in zip(RANGES, powers, strict=True)}
            }

        def cost(powers):
            return (errors_of(library, settings(powers))[0] / LIMITS).sum()

        best = differential_evolution(
            cost, list(RANGES.values()), seed=0, popsize=8, maxiter=50, tol=1e-3, polish=False
        )
        print(settings(best.x), f"after {best.nfev} runs")
        for name, overrides in CASES.items():
            for label, controller in (("PI", library), ("dsmc2", None)):
                errors, hc_g = errors_of(controller, overrides | settings(best.x))
                print(f"| {name} | {label} | {' | '.join(f'{error:.2g}' for error in errors)} | {hc_g:.2f} |")


if __name__ == "__main__":
    main()
