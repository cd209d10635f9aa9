class Controller:
    diagnostics = ("integral",)

    def __init__(self, setup):
        assert list(setup.references) == ["speed"]
        assert (setup.sensors["speed"].low, setup.actuators["voltage"].unit) == (-500, "V")
        self.tunables = {"kp": (0, 5)}
        self.kp, self.tick_s, self.integral = setup.settings["kp"], setup.tick_s, 0.0

    def step(self, time_s, sensors, references):
        error = references.speed - sensors.speed
        self.integral += self.tick_s * error
        return self.kp * error + self.integral
