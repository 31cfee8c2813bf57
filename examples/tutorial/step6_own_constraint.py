"""Adding what you know as a convex constraint."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import three_buses

import cvxgsp


def powers(constraints):
    result = cvxgsp.estimate(three_buses.net, model="dc", epsilon=0.05, constraints=constraints)
    return result.bus.p_mw.to_numpy().round(2) + 0


print("free:         ", powers(None))
print("bus 2 a load: ", powers(lambda state: [state.p_mw[state.at(2)] >= 0]))

net = pn.case118()
pp.runpp(net, numba=False)
readings = cvxgsp.simulate(net, 48)
passive = net.bus.index.difference([*net.gen.bus, *net.ext_grid.bus])
for constraints in (None, lambda state: [state.p_mw[state.at(passive)] >= 0]):
    result = cvxgsp.estimate(net, readings, epsilon=cvxgsp.smoothness(net), constraints=constraints)
    error = np.sqrt(np.mean((result.line.p_from_mw - net.res_line.p_from_mw) ** 2))
    print(f"{np.sum(result.bus.p_mw[passive] < -0.1)} loads generate; flow error {error:.0f} MW")

# Exercise
print(powers(lambda state: [state.p_mw[2] >= 0.15, state.p_mw[2] <= 0.25]))
