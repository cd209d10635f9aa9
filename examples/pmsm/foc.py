"""Field-oriented control: a PI loop for each of the rotor's two currents, and one for the speed around them."""

import math

OFF, TORQUE, SPEED = range(3)
COUNTS_PER_TURN, POLE_PAIRS = 2**16, 4
OHMS, L_D, L_Q, FLUX = 0.35, 0.0008, 0.0012, 0.015
ROOT_3 = math.sqrt(3)


class Pi:
    def __init__(self, kp, ki, tick_s):
        self.kp, self.ki_tick, self.integral = kp, ki * tick_s, 0.0

    def step(self, error, limit):
        """The integral stands still while the output is at its limit."""
        wanted = self.kp * error + self.integral
        if abs(wanted) < limit:
            self.integral += self.ki_tick * error
        return min(max(wanted, -limit), limit)


class Controller:
    diagnostics = ("speed_seen", "i_q_wanted")

    def __init__(self, setup):
        self.tick_s, gains = setup.tick_s, setup.settings
        # Each current loop's zero cancels its winding's pole.
        bandwidth = gains["current_bandwidth_rad_s"]
        self.d, self.q = (Pi(henries * bandwidth, OHMS * bandwidth, self.tick_s) for henries in (L_D, L_Q))
        self.speed_loop, self.max_current = Pi(gains["speed_kp"], gains["speed_ki"], self.tick_s), gains["max_current"]
        self.last, self.speed_seen, self.i_q_wanted = None, 0.0, 0.0

    def step(self, time_s, sensors, references):
        if self.last:
            moved = (sensors.count - self.last[1] + 2**31) % 2**32 - 2**31
            self.speed_seen += 0.2 * (moved / COUNTS_PER_TURN * math.tau / (time_s - self.last[0]) - self.speed_seen)
        self.last = time_s, sensors.count
        if references.mode == OFF:
            return 0.0, 0.0, 0.0
        self.i_q_wanted = 1.0
        if references.mode == SPEED:
            self.i_q_wanted = self.speed_loop.step(references.speed_wanted - self.speed_seen, self.max_current)

        angle = sensors.count % COUNTS_PER_TURN / COUNTS_PER_TURN * math.tau * POLE_PAIRS
        cos, sin, i_beta = math.cos(angle), math.sin(angle), (sensors.i_a + 2 * sensors.i_b) / ROOT_3
        i_d, i_q = cos * sensors.i_a + sin * i_beta, cos * i_beta - sin * sensors.i_a
        w_e, half_bus = POLE_PAIRS * self.speed_seen, sensors.bus / 2
        v_d = self.d.step(-i_d, half_bus) - w_e * L_Q * i_q
        v_q = self.q.step(self.i_q_wanted - i_q, half_bus) + w_e * (L_D * i_d + FLUX)
        alpha, beta = (cos * v_d - sin * v_q) / half_bus, (sin * v_d + cos * v_q) / half_bus
        return alpha, (ROOT_3 * beta - alpha) / 2, (-ROOT_3 * beta - alpha) / 2
