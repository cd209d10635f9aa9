"""The plant and the controller in Python. The other forms do the same sums in the same order."""

from collections import namedtuple

TWIN = ""
SAMPLE_S, TICK_S = 0.005, 0.02
# Neither this order nor that of the plant's arguments is the scenario's.
Commands = namedtuple("Commands", "Run Q_heat pump")


def plant_sample(samples, temperature, wear, stopped, load, heat, pump, run):
    """Return the new state, and the flow."""
    if TWIN == "swapped":
        heat, pump = pump, heat
    stopped = 0.0 if run else stopped + 1.0
    flow = pump if stopped <= (50.0 if TWIN == "late" else 0.0) else 0.0
    temperature += SAMPLE_S * ((0.05 if TWIN == "gain" else 1.0) * heat - flow - load * temperature)
    return samples + 1.0, temperature, wear + SAMPLE_S * (400.0 if TWIN == "moving" else 10.0), stopped, flow


def law_sample(total, alarmed, kp, ki, temperature, stage, alarm, reference):
    """Return the new state, and the commands."""
    error, alarmed = reference - temperature, alarmed + 1.0 if alarm else 0.0
    total += ki * TICK_S * error
    run = 1.0 if alarmed <= (12.0 if TWIN == "late" else 0.0) else 0.0
    heat, pump = run * (kp * error + total), 0.5 * stage
    return (total, alarmed, run, pump, heat) if TWIN == "swapped" else (total, alarmed, run, heat, pump)


def plant_class(sample):
    class Plant:
        def __init__(self):
            self.samples, self.T_oil, self.Wear, self.stopped, self.Flow = 0.0, 20.0, 0.0, 0.0, 0.0
            self.Load, self.Stage, self.alarm = 0.0, 2, False

        def step(self, step_s, Run, Q_heat, pump):
            for _ in range(round(step_s / SAMPLE_S)):
                state = sample(self.samples, self.T_oil, self.Wear, self.stopped, self.Load, Q_heat, pump, Run)
                self.samples, self.T_oil, self.Wear, self.stopped, self.Flow = state
            self.Stage, self.alarm = int(self.T_oil / 10), self.samples >= 160

    return Plant


def controller_class(sample):
    class Controller:
        diagnostics = ("controller_Sum",)

        def __init__(self, setup):
            self.tunables, self.tick_s = {"Kp": (0, 99), "Ki": (0, 99)}, setup.tick_s
            self.Kp, self.Ki = setup.settings["Kp"] * (0.05 if TWIN == "gain" else 1.0), float(setup.settings["Ki"])
            self.controller_Sum, self.alarmed, self.ticks, self.held = 0.0, 0.0, 0, (0.0, 0, False, 0.0)

        def step(self, time_s, sensors, references):
            """As an exported model does, it runs through lost ticks on its last inputs."""
            while self.ticks <= round(time_s / self.tick_s):
                if self.ticks == round(time_s / self.tick_s):
                    self.held = sensors.T_oil, sensors.Stage, sensors.alarm, references[0]
                self.controller_Sum, self.alarmed, *commands = sample(
                    self.controller_Sum, self.alarmed, self.Kp, self.Ki, *self.held
                )
                self.ticks, self.Kp = self.ticks + 1, self.Kp + (0.1 if TWIN == "moving" else 0.0)
            return Commands(*commands)

    return Controller


Plant, Controller = plant_class(plant_sample), controller_class(law_sample)
