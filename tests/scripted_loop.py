"""A loop whose plant and controller each follow lists of values, one for each tick, so a test says all that happens."""

from coldloop._run.offline import run_in_memory
from coldloop._scenario.file import scenario_of
from coldloop._scenario.planning import plan_run
from coldloop._scenario.requirements.on_a_run import judge_table
from tests.user_models import write

TICK_S = 0.01
MODELS = """
class Plant:
    def __init__(self, alarms, heats):
        self.alarms, self.heats, self.steps = alarms, heats, 0
        self.alarm, self.heat, self.got = alarms[0], heats[0], 1.0

    def step(self, step_s, run):
        self.steps += 1
        tick = min(self.steps // 10, len(self.alarms) - 1)
        self.alarm, self.heat, self.got = self.alarms[tick], self.heats[tick], run

class Controller:
    diagnostics = ("target_cycles",)

    def __init__(self, setup):
        self.lists, self.tunables, self.gain = setup.settings, {"gain": (-99, 99)}, 0.0

    def step(self, time_s, sensors, references):
        tick = round(time_s * 100)
        run, self.gain, self.target_cycles = (self.lists[name][tick] for name in ("runs", "gains", "cycles"))
        return run
"""


def scenario_for(folder, runs, alarms=None, heats=None, gains=None, cycles=None):
    """Return the scenario and the controller. ``run`` begins at 1, and saturates beyond 0 and 9."""
    model, zeros = str(write(folder / "lists.py", MODELS)), [0] * len(runs)
    plant = {
        "model": model,
        "parameters": {"alarms": alarms or zeros, "heats": heats or zeros, "heat": (heats or zeros)[0]},
        "sensors": {"alarm": {"type": "boolean"}},
        "outputs": {"got": {}},
        "actuators": {"run": {"type": "integer", "low": 0, "high": 9, "initial": 1}},
    }
    settings = {"runs": runs, "gains": gains or zeros, "cycles": cycles or [1] * len(runs)}
    run = {"duration_s": len(runs) * TICK_S, "tick_s": TICK_S, "settle_s": 0}
    return {"run": run, "plant": plant, "controller": {"settings": settings}}, model


def run_of(folder, overrides, runs, **lists):
    scenario, controller = scenario_for(folder, runs, **lists)
    return run_in_memory(plan_run(scenario_of(scenario, None, overrides, ""), "offline", controller))


def verdict_on(run, name, limit):
    return judge_table(run, {name: limit})[0]


def outage(first_tick, end_tick, direction="both"):
    times = {"start_s": first_tick * TICK_S, "end_s": end_tick * TICK_S}
    return {"faults.cut": {"kind": "outage", "direction": direction, **times}}
