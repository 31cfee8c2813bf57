"""A program written against the first release. It must keep giving `answers.json`."""

import numpy as np
import pandas as pd

import cvxgsp

net = cvxgsp.load_network("case14")
grid = cvxgsp.Grid(net, reference_bus=None, dc_susceptance="series")
everything = cvxgsp.read_measurements("inputs/case14.tsv", encoding="utf-8", decimal=".")
some = everything[everything.element < 6]
energy = cvxgsp.smoothness(grid)

bounded = cvxgsp.estimate(grid, some, epsilon=(0.9 * energy.angle, energy.magnitude))
limited = cvxgsp.estimate(
    grid, some, model="dc", mu=10.0, constraints=lambda state: [state.p_mw[state.at(13)] >= 9]
)
plain = cvxgsp.estimate(net, everything, mu=0, solver="direct")
plain.write_to(net)
pseudo = cvxgsp.estimate(grid, some, model="dc", prior=cvxgsp.StatePrior(np.zeros(14), 5.0))
form = cvxgsp.formulate(grid, some, epsilon=0.3)
form.problem.solve(solver="CLARABEL")
values = pd.DataFrame([everything.value, 1.001 * everything.value], index=["first", "second"])
series = cvxgsp.estimate_series(grid, everything, values, mu=0, progress=False)
spoilt = everything.assign(value=everything.value + 30 * (everything.index == 44))
plan = cvxgsp.place(grid, 4, method="greedy")

feeder = cvxgsp.load_network("inputs/feeder.json")
forecast = cvxgsp.LoadForecast(feeder, groups="type", factors=(0.5, 0.2), deviation=0.1)
rated = cvxgsp.estimate(
    feeder, cvxgsp.read_measurements("inputs/feeder_readings.csv"), prior=forecast
)

answers = {
    "energy": energy,
    "bounded": [bounded.fit, *bounded.energy, *bounded.active, *bounded.bus.va_degree],
    "default mu": cvxgsp.estimate(grid, some, model="dc").mu,
    "limited": limited.line.p_from_mw,
    "plain": [*net.res_bus_est.vm_pu, *plain.std.va_degree, plain.measurements.used.sum()],
    "pseudo": pseudo.bus.va_degree,
    "formulate": [form.fit.value, form.equivalent_mu()],
    "tradeoff": cvxgsp.tradeoff(grid, some, [0.2, 0.4]).fit,
    "series": series.table("line", "p_from_mw").loc["second"],
    "observable": cvxgsp.observability(grid, some).observable,
    "suspects": cvxgsp.find_bad_data(grid, spoilt).index,
    "plan": [*plan.buses, plan.objective, plan.lower_bound, plan.cost, plan.mu, plan.std_dev],
    "relaxed": cvxgsp.formulate_placement(grid, 4).problem.solve(solver="CLARABEL"),
    "compared": cvxgsp.compare_placements(grid, 3, methods=["relaxed", "greedy"]).a_optimal,
    "forecast": [*rated.factors.factor, *rated.bus.vm_pu],
    "spectrum": cvxgsp.graph.spectrum(grid).frequencies,
    "simulated": cvxgsp.simulate(grid, 3, seed=1).value,
}
