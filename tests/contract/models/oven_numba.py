import oven
from numba import boolean, float64, int64, njit
from numba.experimental import jitclass

REALS = [(name, float64) for name in ("samples", "T_oil", "Wear", "stopped", "Flow", "Load")]
Plant = jitclass(oven.plant_class(njit(oven.plant_sample)), [*REALS, ("Stage", int64), ("alarm", boolean)])
Controller = oven.controller_class(njit(oven.law_sample))
