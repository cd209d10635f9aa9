"""A plant and a controller whose recorded run depends on how format 1 handed over parameters and settings."""


class Plant:
    def __init__(self, mass=1.0):
        self.mass, self.drag, self.speed = mass, 2 * mass, 0.0

    def step(self, step_s, force):
        self.speed += step_s * (force - self.drag * self.speed) / self.mass


class Controller:
    diagnostics = ("error",)

    def __init__(self, setup):
        self.gain, self.error = setup.settings.get("Kp", 5) + setup.settings["kp"], 0.0

    def step(self, time_s, sensors, references):
        self.error = references.speed - sensors.speed
        return self.gain * self.error
