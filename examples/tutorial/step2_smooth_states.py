"""Why voltages are smooth on the grid's graph, and powers are not."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import three_buses
from saving import save_figure

import cvxgsp
from cvxgsp import graph, plot

net = pn.case118()
pp.runpp(net, numba=False)
grid, rng = cvxgsp.Grid(net), np.random.default_rng(0)
for column in ("va_degree", "vm_pu", "p_mw"):
    signal = grid.signal(net.res_bus[column] - net.res_bus[column].mean())
    real, shuffled = (
        graph.dirichlet_energy(grid, values, normalized=True)
        for values in (signal, rng.permutation(signal))
    )
    print(f"{column}: {real:.1f}, and shuffled {shuffled:.1f}")

plot.spectrum(grid, net.res_bus.va_degree - net.res_bus.va_degree.mean())
save_figure("spectrum")

# Exercise
small, angles = cvxgsp.Grid(three_buses.net), np.array([0.0, -0.05, -0.07])
for scaling in (1, 2):
    print(f"{graph.dirichlet_energy(small, scaling * angles):.3f}")
