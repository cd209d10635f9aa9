"""A permanent-magnet synchronous motor in its rotor's frame, behind an inverter that is averaged over each period.

    L_d di_d/dt = v_d - R i_d + w_e L_q i_q
    L_q di_q/dt = v_q - R i_q - w_e (L_d i_d + flux)
    J dw/dt     = 1.5 p (flux + (L_d - L_q) i_d) i_q - B w - load,    where w_e = p w

The transforms keep amplitudes, so i_q is the peak of a phase's current.
"""

import math

COUNTS_PER_TURN = 2**16
ROOT_3 = math.sqrt(3)


class Plant:
    def __init__(self, pole_pairs=4, ohms=0.35, l_d=0.0008, l_q=0.0012, flux=0.015, inertia=4e-5, friction=2e-5):
        self.pole_pairs, self.ohms, self.l_d, self.l_q, self.flux = pole_pairs, ohms, l_d, l_q, flux
        self.inertia, self.friction, self.bus = inertia, friction, 48.0
        self.i_d = self.i_q = self.speed = self.angle = 0.0
        self._measure()

    def step(self, step_s, duty_a, duty_b, duty_c, load=0.0):
        """A duty of 1 puts its phase at half the bus's voltage over the middle."""
        alpha, beta = (2 * duty_a - duty_b - duty_c) / 3, (duty_b - duty_c) / ROOT_3
        inputs = alpha * self.bus / 2, beta * self.bus / 2, load
        # The midpoint rule: a step is under a two-hundredth of the windings' time constants.
        state = self.i_d, self.i_q, self.speed, self.angle
        middle = [x + step_s / 2 * slope for x, slope in zip(state, self._slopes(*state, *inputs), strict=True)]
        slopes = self._slopes(*middle, *inputs)
        self.i_d, self.i_q, self.speed, self.angle = (x + step_s * s for x, s in zip(state, slopes, strict=True))
        self._measure()

    def _slopes(self, i_d, i_q, speed, angle, v_alpha, v_beta, load):
        cos, sin, w_e = math.cos(self.pole_pairs * angle), math.sin(self.pole_pairs * angle), self.pole_pairs * speed
        v_d, v_q = cos * v_alpha + sin * v_beta, cos * v_beta - sin * v_alpha
        torque = 1.5 * self.pole_pairs * (self.flux + (self.l_d - self.l_q) * i_d) * i_q
        return (
            (v_d - self.ohms * i_d + w_e * self.l_q * i_q) / self.l_d,
            (v_q - self.ohms * i_q - w_e * (self.l_d * i_d + self.flux)) / self.l_q,
            (torque - self.friction * speed - load) / self.inertia,
            speed,
        )

    def _measure(self):
        cos, sin = math.cos(self.pole_pairs * self.angle), math.sin(self.pole_pairs * self.angle)
        self.i_a, i_beta = cos * self.i_d - sin * self.i_q, sin * self.i_d + cos * self.i_q
        self.i_b = (ROOT_3 * i_beta - self.i_a) / 2
        # The counter begins three turns short of its top, so that the controller must cope with its wrapping round.
        self.count = (math.floor(self.angle / math.tau * COUNTS_PER_TURN) - 3 * COUNTS_PER_TURN) % 2**32
