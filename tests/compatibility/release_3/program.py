"""A program written against the names that the third release added.

It must keep giving `answers.json`. Results that rest on a tuned prior may improve, so those in
`tuned` need only stay within the error bars that `tuned.json` has for them. Ranges may narrow or be
corrected, so those in `ranges` need only stay near the ones in `ranges.json`.
"""

import cvxpy as cp
import pandas as pd

import cvxgsp

net = cvxgsp.load_network("inputs/feeder.json")
readings = cvxgsp.read_measurements("inputs/feeder_readings.csv")
limits = cvxgsp.within_ratings(net, margin=1.1)


def thermal(state):
    return {"line 0": state.line.loading_percent[state.line.at(0)] <= 45}


def small_flows(state):
    return 0.1 * cp.sum_squares(cp.hstack([state.line.p_from_mw, state.trafo.p_hv_mw]))


class Contract(cvxgsp.Prior):
    def residuals(self, state):
        return [(state.p_mw[state.at(7)] + 0.68) / 0.02]


limited = cvxgsp.estimate(net, readings, mu=(100, 100), constraints=[limits, thermal])
dearest = limited.binding.query("constraint == 'line 0'").iloc[0]
rated = cvxgsp.estimate(net, readings, mu=(100, 100), constraints=limits)
linear = cvxgsp.estimate(net, readings, model="dc", mu=100, constraints=limits)
penalised = cvxgsp.estimate(net, readings, model="dc", mu=0, penalty=small_flows)
informed = cvxgsp.estimate(net, readings, prior=Contract(), mu=(100, 100))
violated = informed.violations(vm_pu=(0.99, 1.05), loading_percent=60)
violated = violated.sort_values(["element_type", "element", "limit"])

peak = cp.Variable()
even = cvxgsp.estimate(
    net,
    readings,
    model="dc",
    mu=100,
    constraints=lambda state: state.p_mw[3:12] <= peak,
    penalty=lambda state: 10 * peak,
)
step = cvxgsp.formulate(net, readings, model="ac", mu=(100, 100), constraints=limits, at=rated)
step.problem.solve(solver="CLARABEL")

meters, values, std_dev = cvxgsp.read_series(
    "inputs/energies.csv", "inputs/energy_meters.csv", stamps="end"
)
settings = cvxgsp.read_settings("inputs/switching.csv")
day = cvxgsp.estimate_series(
    net, meters, values, std_dev=std_dev, mu=(100, 100), settings=settings, progress=False
)
profiles = cvxgsp.read_history("inputs/history.csv", net, meters="inputs/meters.csv", stamps="end")
evening = cvxgsp.LoadHistory(net, profiles).at(pd.Timestamp("2026-01-15 18:00"))
timed = cvxgsp.estimate(net, readings, prior=evening)
capped = cvxgsp.estimate(net, readings, epsilon=1.2 * cvxgsp.smoothness(net), mu="auto")

options = {"model": "ac", "prior": cvxgsp.LoadForecast(net), "target": "p_from_mw", "existing": [1]}
plan = cvxgsp.place(
    net,
    2,
    method="exact",
    constraints=lambda plan: [cp.sum(plan.chosen[plan.at(range(2, 12))]) <= 1],
    **options,
)
compared = cvxgsp.compare_placements(
    net, 2, methods=["greedy"], plans={"ours": [3, 12]}, time_limit=5, **options
)

cvxgsp.plot.series(day, vm_pu=(0.93, 1.07))
cvxgsp.plot.network(net, day.vm_pu.min(), lines=day.table("line", "loading_percent").max())
cvxgsp.plot.side_by_side([plan])

answers = {
    "limited": [limited.fit, *limited.bus.vm_pu, limited.line.loading_percent[0]],
    "dual": [dearest.position, dearest.dual],
    "penalised": [*penalised.bus.va_degree, *penalised.std_of("line", "p_from_mw")[:12]],
    "informed": [*informed.bus.va_degree, informed.std_of("bus", "p_mw")[7]],
    "violated": [*violated.element, *violated.value, *violated.limit],
    "peak": [peak.value, *even.bus.va_degree],
    "step": [*step.state.vm_pu.value, step.state.line.loading_percent.value[0]],
    "energies": values.iloc[-1],
    "day": [*day.vm_pu.iloc[-1], *day.violations(loading_percent=60).value[:3]],
    "history": profiles["load", "p_mw"].iloc[-1],
    "plan": [*sorted(plan.buses), plan.objective, plan.relaxation_bound],
    "compared": compared.rms,
}
tuned = {
    "timed": (timed.line.p_from_mw, timed.std_of("line", "p_from_mw")),
    "capped": (capped.line.p_from_mw, capped.std_of("line", "p_from_mw")),
}
ranges = {
    "linear": linear.range_of("line", "p_from_mw", elements=range(12), progress=False),
    "loadings": rated.range_of("line", "loading_percent", elements=[2, 7], confidence=0.95),
    "voltages": rated.range_of("bus", "vm_pu", n_jobs=1),
}
