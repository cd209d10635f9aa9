class Plant:
    def __init__(self):
        self.load, self.speed = 0.0, 0.0

    def step(self, step_s, voltage):
        self.speed += step_s * (5 * voltage - self.speed - self.load)


class Controller:
    def __init__(self, kp=0.5):
        self.kp, self.tunables = kp, {"kp": (0, 5)}

    def step(self, time_s, sensors, references):
        return self.kp * (references.speed - sensors.speed)
