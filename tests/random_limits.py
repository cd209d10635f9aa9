"""Random courses for `tests.scripted_loop`, and random limits of every kind on them."""

import numpy as np

TICKS = 100
#: A plant's output and parameter; and a command, a tunable and a diagnostic.
PLANTS, ECUS = ("alarm", "heat"), ("run", "gain", "target_cycles")


def random_lists(dice):
    """Each signal is level, but for a few pulses."""

    def course(level, highest):
        values = np.full(TICKS, level)
        for first in dice.integers(0, TICKS, 3):
            values[first : first + dice.integers(1, 12)] = dice.integers(0, highest + 1)
        return values.tolist()

    names = {"runs": (1, 12), "alarms": (0, 1), "heats": (2, 9), "gains": (3, 9), "cycles": (4, 9)}
    return {name: course(*levels) for name, levels in names.items()}


def random_limits(dice, with_means=True):
    def pick(*choices):
        return choices[dice.integers(len(choices))]

    def bounds(names):
        return {"signal": pick(*names), pick("min", "max", "max"): int(dice.integers(0, 9))}

    limits = {
        "saturation.run": int(dice.integers(0, 8)),
        "ticks.missed": int(dice.integers(0, 30)),
        "final.alarm": {"max": 0},
        **{f"target.cycles.{at}": int(dice.integers(3, 9)) for at in ("p50", "p99", "max")},
        **({"activity.run": float(dice.uniform(0, 0.4))} if with_means else {}),
    }
    for index in range(12):
        start_s = int(dice.integers(0, 70)) / 100
        times = {"start_s": start_s, "end_s": start_s + int(dice.integers(12, 30)) / 100}
        # The user may waive the lost ticks of the ECU's signals. On the plant's own, that key waives nothing.
        passing_over = {"answered_only": pick(True, False)}
        limits[f"window{index}"] = bounds(ECUS) | times if index % 2 else bounds(PLANTS) | times | passing_over
        reaction = {"whenever": bounds(PLANTS), "within_s": pick(0, 0.015, 0.05), "edge": pick(True, False), **times}
        then = {"then": bounds(ECUS)} if index % 2 else {"then": bounds(PLANTS)} | passing_over
        limits[f"reaction{index}"] = reaction | then | {"for_s": pick(0, 0.03), "must_fire": False}
        if reaction["whenever"] == then["then"]:
            del limits[f"reaction{index}"]
        step = {"signal": pick("heat", "run", "gain"), "target": int(dice.integers(0, 5)), "band": 0.5}
        step["must_fire"] = False
        limits[f"step{index}"] = step | times | {"peak_error": int(dice.integers(0, 6)), "settling_time_s": 0.05}
    return limits
