class Plant:
    def __init__(self, inertia=1.0):
        self.per_inertia, self.load = 1 / inertia, 0.0
        self.x, self.turning = [0.0], False

    def step(self, step_s, voltage):
        self.x[0] += step_s * (0.05 * (voltage - 0.05 * self.x[0]) - self.load) * self.per_inertia
        self.turning = self.x[0] > 1
