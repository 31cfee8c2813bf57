"""Choosing epsilon: too small is costly, and too large is nearly free."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn

import cvxgsp

net = pn.case118()
pp.runpp(net, numba=False)
grid = cvxgsp.Grid(net)
readings, usual = cvxgsp.simulate(grid, 48), cvxgsp.smoothness(grid)


def report(label, **options):
    result = cvxgsp.estimate(grid, readings, **options)
    error = np.sqrt(np.mean((result.bus.va_degree - net.res_bus.va_degree) ** 2))
    print(f"{label:<14}mu {result.mu.angle:<8.0f}fit {result.fit:<8.0f}error {error:.1f} degrees")


print(len(readings), "readings")
for share in (0.25, 0.5, 0.75, 1, 2, 10):
    report(f"{share} times", epsilon=(share * usual.angle, usual.magnitude))
report("mu from data")

# Exercise
peak = pn.case118()
peak.load["scaling"] = peak.gen["scaling"] = 1.2
print(f"{cvxgsp.smoothness(peak).angle / usual.angle:.2f}")
