"""Prints the table of docs/controllers.md. Each figure is the median of five seeds, offline."""

import numpy as np

from coldloop._run.offline import run_in_memory
from coldloop._scenario.file import load_scenario
from coldloop._scenario.planning import plan_run
from scripts.tune_pi import RANGES, pi_library
from tests.support import ROOT, mean_errors

KINDS = ("dsmc2", "dsmc1", "dsmc2-net", "dsmc2-obs")
SEEDS = range(1, 6)  # The PI was tuned on seed 0.
_LAGS = ("air_cmd_lag_s", "air_mass_lag_s", "afr_lag_s", "afr_dead_time_s", "exhaust_temp_lag_s")
#: On ideal signals, the observer is told that there are none.
NO_LAGS = {"controller.observer": dict.fromkeys(_LAGS, 0)}
#: From ``tune_pi.py examples/production.toml``; and from the same with the φ of OFF, in the order of its RANGES.
PRODUCTION_GAINS = (3.08e-5, 4.32e-4, 3.09e-5, 1.06e-6, 0.0848, 0.13)
OFF_GAINS = (3.14e-6, 7.08e-4, 4.52e-5, 3.34e-4, 0.143, 0.165)
OFF = {"plant.phi": {"air": 1.2, "speed": 1.2, "fuel": 0.8, "exhaust": 1.2}}
LOAD = {"faults.load": {"kind": "step", "parameter": "load_nm", "value": 20, "start_s": 15}}
BAD_LINK = {"network": {"delay_s": 0.1, "jitter_s": 0.02, "loss": 0.1}}
IDEAL = {
    "Ideal signals": {},
    "with a load step": LOAD,
    "with 8 bits": {"adc.bits": 8},
    "with speed noise": {"faults.noise": {"kind": "noise", "signal": "speed_rad_s", "sigma": 0.5}},
    "with 8 ms of delay": {"network.delay_s": 0.008},
    "with a bad link": BAD_LINK,
}
PRODUCTION = {
    "Production signals": {},
    "with a load step": LOAD,
    "with φ 20% off": OFF,
    "with a fuel sensor": {"faults.no_fuel_sensor.enabled": False},
    "with a bad link": BAD_LINK,
}


def figures_of(path, overrides, library):
    """The three mean errors, the HC, and the air command's activity as a percentage of its mean."""
    run = run_in_memory(plan_run(load_scenario(path, overrides), "offline", library))
    if not run.ending.completed:
        return np.full(5, np.inf)
    air = run.data["air_cmd_kg_s"][run.data["time_s"] >= 5]
    activity = 100 * np.nanmean(np.abs(np.diff(air))) / np.nanmean(air)
    return np.array([*mean_errors(run.data), run.data["tailpipe_hc_g"][-1], activity])


def two_digits(value):
    return f"{float(f'{value:.2g}'):g}"


def print_case(name, path, overrides, pi_gains, library):
    """``pi_gains`` has a row's label for each tuning of the PI. The smallest of each error is in bold."""
    laws = {label: ({"controller.settings": gains}, library) for label, gains in pi_gains.items()}
    laws |= {f"`{kind}`": ({"controller.kind": kind}, None) for kind in KINDS}
    table = {
        label: np.median([figures_of(path, overrides | law | {"run.seed": seed}, own) for seed in SEEDS], axis=0)
        for label, (law, own) in laws.items()
    }
    best = [two_digits(value) for value in np.min(list(table.values()), axis=0)]
    for index, (label, row) in enumerate(table.items()):
        errors = [f"**{cell}**" if cell == best[i] else cell for i, cell in enumerate(map(two_digits, row[:3]))]
        cells = [*errors, f"{row[3]:.2f}", two_digits(row[4])] if np.isfinite(row).all() else ["aborted", *[""] * 4]
        print("|", " | ".join(("" if index else name, label, *cells)), "|")


def main():
    tuned, retuned = (dict(zip(RANGES, gains, strict=True)) for gains in (PRODUCTION_GAINS, OFF_GAINS))
    with pi_library() as library:
        for name, overrides in IDEAL.items():
            print_case(name, None, overrides | NO_LAGS, {"PI": {}}, library)
        for name, overrides in PRODUCTION.items():
            pi_gains = {"PI": tuned} | ({"PI, tuned for this": retuned} if overrides is OFF else {})
            print_case(name, ROOT / "examples/production.toml", overrides, pi_gains, library)


if __name__ == "__main__":
    main()
