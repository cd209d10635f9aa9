from numba import float64
from numba.experimental import jitclass


class Plant:
    def __init__(self):
        self.load, self.current, self.speed = 0.0, 0.0, 0.0

    def step(self, step_s, voltage):
        self.current = voltage - 0.05 * self.speed
        self.speed += step_s * (0.05 * self.current - self.load) / 5e-4


Compiled = jitclass(Plant, [("load", float64), ("current", float64), ("speed", float64)])
