"""A loop with as many signals as one likes: each sensor has an actuator, a reference, a fault and four outputs."""

from tests.user_models import write

MODELS = """
import numpy as np

class Plant:
    def __init__(self, count=1):
        self.x = np.zeros(int(count))

    def step(self, step_s, *pushes):
        self.x = self.x + step_s * (np.array(pushes) - self.x)

class Controller:
    def __init__(self, setup):
        pass

    def step(self, time_s, sensors, references):
        return [5 * (wanted - seen) for seen, wanted in zip(sensors, references)]
"""


def wide_loop(folder, count, ticks=20):
    """Return the scenario and the controller."""
    models, each = str(write(folder / "wide.py", MODELS)), range(count)
    plant = {"model": models, "step_s": 0.05, "parameters": {"count": count}}
    plant["sensors"] = {f"Y{i}": {"type": "float", "variable": f"x[{i}]"} for i in each}
    plant["actuators"] = {f"u{i}": {"low": -4, "high": 4, "resolution": 0.001} for i in each}
    plant["outputs"] = {f"z{i}": {"variable": f"x[{i // 4}]"} for i in range(4 * count)}
    return {
        "run": {"duration_s": ticks * 0.1, "tick_s": 0.1, "settle_s": 0},
        "link": {"timeout_s": 60},
        "plant": plant,
        "reference": {f"Y{i}": {"points": [[0, (i + 1) / count]]} for i in each},
        "faults": {f"f{i}": {"kind": "offset", "signal": f"Y{i}", "value": 0.01, "start_s": 0.5} for i in each},
        "requirements": {f"r{i}": {"signal": f"Y{i}", "max": 2} for i in each},
    }, models
