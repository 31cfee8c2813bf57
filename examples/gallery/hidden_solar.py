"""A solar plant that the net lacks, as an unknown with a prior of its own."""

import copy

import cvxpy as cp
import pandapower as pp
import pandapower.networks as pn

import cvxgsp

net = pn.case33bw()
actual = copy.deepcopy(net)
pp.create_sgen(actual, 17, p_mw=0.3)
readings = cvxgsp.simulate(actual, [0, 5], std_dev=0.005)
rated = net.load.set_index("bus").sort_index()
solar = cp.Variable(name="solar")


class LoadsAndSolar(cvxgsp.Prior):
    """Each load is within 10% of its rating, and bus 17 also has 0 ± 1 MW of solar power."""

    def residuals(self, state):
        buses = state.at(rated.index)
        demand = state.p_mw[buses] + solar * (rated.index == 17).astype(float)
        active = (demand / rated.p_mw.to_numpy() - 1) / 0.1
        reactive = (state.q_mvar[buses] / rated.q_mvar.to_numpy() - 1) / 0.1
        return [active, reactive, solar / 1.0]


result = cvxgsp.estimate(net, readings, prior=LoadsAndSolar())
print(f"the plant supplies {result.value_of(solar):.2f} +/- {result.std_of(solar):.2f} MW")
