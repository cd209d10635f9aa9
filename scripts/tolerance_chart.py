"""Draws how much delay and loss each controller tolerates: ``tolerance_chart.py FILE.png``."""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from matplotlib.figure import Figure

from scripts.compare_controllers import NO_LAGS
from tests.support import mean_errors, simulate

DELAYS_MS = (0, 4, 8, 12, 20, 50, 100, 200, 400, 600)
LOSSES = (0, 0.05, 0.1, 0.2, 0.3, 0.5)
KINDS = ("dsmc2", "dsmc1", "dsmc2-net", "dsmc2-obs")
SEEDS = 5
NOISE = {"speed_rad_s": 0.1, "air_mass_kg": 5e-6, "fuel_flow_kg_s": 1e-6, "afr": 0.02, "exhaust_temp_c": 0.3}
CONDITIONS = {
    "Model 50% wrong": {},
    "and sensor noise": {"faults": {name: {"kind": "noise", "signal": name, "sigma": s} for name, s in NOISE.items()}},
    "and a 20 N m load step": {"faults.load": {"kind": "step", "parameter": "load_nm", "value": 20, "start_s": 15}},
    "and inertia 20% high": {"plant.inertia_kg_m2": 0.1454 * 1.2},
    "and inertia 20% low": {"plant.inertia_kg_m2": 0.1454 * 0.8},
}


def passes(overrides):
    data, ending = simulate(overrides)
    return ending.completed and data["tailpipe_hc_g"][-1] < 2.5 and (mean_errors(data) < (0.05, 0.5, 1)).all()


def grid_of(overrides):
    links = [[{"network": {"delay_s": ms / 1000, "loss": loss}} for ms in DELAYS_MS] for loss in LOSSES]
    return [[sum(passes(overrides | link | {"run.seed": s}) for s in range(SEEDS)) for link in row] for row in links]


def main(target):
    cases = [condition | NO_LAGS | {"controller.kind": kind} for condition in CONDITIONS.values() for kind in KINDS]
    with ProcessPoolExecutor() as pool:
        grids = np.reshape(list(pool.map(grid_of, cases)), (len(CONDITIONS), len(KINDS), len(LOSSES), -1))
    figure = Figure((14, 10), layout="constrained")
    axes = figure.subplots(len(CONDITIONS), len(KINDS), sharex=True, sharey=True)
    for (row, column), axis in np.ndenumerate(axes):
        axis.imshow(grids[row, column], "Blues", origin="lower", aspect="auto", vmin=0, vmax=1.4 * SEEDS)
        for (y, x), count in np.ndenumerate(grids[row, column]):
            axis.text(x, y, count, ha="center", va="center", size=8, color="white" if count > 3 else "dimgray")
        axis.set_title(f"{KINDS[column]}: {list(CONDITIONS)[row].lower()}".replace("n m", "N m"), size=10)
        axis.set_xticks(range(len(DELAYS_MS)), DELAYS_MS)
        axis.set_yticks(range(len(LOSSES)), [f"{100 * loss:g}" for loss in LOSSES])
    figure.suptitle(f"Runs that pass, of {SEEDS} seeds")
    figure.supxlabel("Added round trip (ms)")
    figure.supylabel("Loss in each direction (%)")
    figure.savefig(target, dpi=90)


if __name__ == "__main__":
    main(sys.argv[1])
