class Controller:
    diagnostics = ("integral",)

    def __init__(self, Kp=0.0, tick_s=0.02):
        self.tunables = {"Kp": (0, 5)}
        self.Kp, self.tick_s, self.integral = Kp, tick_s, 0.0

    def step(self, time_s, sensors, references):
        assert isinstance(sensors.turning, bool)
        error = references.speed - sensors.speed
        self.integral += self.tick_s * error
        return {"voltage": self.Kp * error + self.integral}
