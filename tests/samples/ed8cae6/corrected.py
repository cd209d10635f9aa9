"""The models of the recordings beside this file that are named in it. Each now computes something else."""

from collections import namedtuple


class Plant:
    def __init__(self):
        self.level, self.winding_c = 0.0, 25.0

    def step(self, step_s, gear, pump):
        self.level += step_s * (gear + pump / 10)
        self.winding_c += 1


class Law:
    def step(self, time_s, sensors, references):
        return 5 if time_s > 0.1 else 1, 2


class arguments_plant(Plant):
    def step(self, step_s, pump, gear):
        super().step(step_s, gear, pump)


class step_fault_plant(Plant):
    def step(self, step_s, gear, pump):
        super().step(step_s, gear, self.winding_c)


class named_tuple_law:
    def step(self, time_s, sensors, references):
        return namedtuple("Commands", "pump gear")(2, 1)


dead_time_plant = named_tuple_plant = Plant
dead_time_law = step_fault_law = arguments_law = Law
