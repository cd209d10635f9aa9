class Plant:
    def __init__(self):
        self.speed, self.count = 0.1, 2**32 - 2

    def step(self, step_s, duty, load=0.0):
        self.speed += step_s * (10 * duty - load)
        self.count = (self.count + 1) % 2**32


class Controller:
    def __init__(self, setup):
        pass

    def step(self, time_s, sensors, references):
        return 0.1 * references.mode - sensors.speed
