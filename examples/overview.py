"""The README's figure: the IEEE 118-bus system, estimated from 48 metered buses."""

from pathlib import Path

import matplotlib.pyplot as plt
import pandapower as pp
import pandapower.networks as pn

import cvxgsp
from cvxgsp import plot

net = pn.case118()
pp.runpp(net, numba=False)
readings = cvxgsp.read_measurements(Path(__file__).parent / "data/case118_measurements.csv")
result = cvxgsp.estimate(net, readings, epsilon=(7.0, 1.1))

figure, (left, right) = plt.subplots(
    1, 2, figsize=(12, 4.2), width_ratios=(2, 3), layout="constrained"
)
plot.network(net, meters=readings, observable=result.observable, ax=left)
plot.voltage_profile(result, "va_degree", truth=net.res_bus, ax=right)
Path("results").mkdir(exist_ok=True)
figure.savefig("results/overview.png", dpi=100)
