"""A program written against the names that the second release added.

It must keep giving `answers.json`. Results that rest on a tuned prior may improve, so those in
`tuned` need only stay within the error bars that `tuned.json` has for them.
"""

import copy

import pandas as pd

import cvxgsp

net = cvxgsp.load_network("case14", numbering=None)
state = pd.read_csv("inputs/case14_state.csv", index_col=0)
readings = cvxgsp.read_measurements("inputs/case14_kw.csv")
clock = {"angle_reference": "readings"}
near = cvxgsp.estimate(net, readings, mu=(50, 50), around=state, **clock)
capped = cvxgsp.estimate(net, readings, epsilon=(1e-3, 1e-6), around=state, **clock)
loose = cvxgsp.estimate(net, readings, epsilon=(0.5, 0.1), around=state, **clock)
form = cvxgsp.formulate(net, readings, mu=50, around=state, **clock)
form.problem.solve(solver="CLARABEL")
swept = cvxgsp.tradeoff(net, readings, [1e-3, 1e-2], model="dc", around=state, **clock)
values = pd.DataFrame([(1 + 0.001 * k) * readings.value for k in range(5)])
series = cvxgsp.estimate_series(
    net, readings, values, mu=(50, 50), around=state, tune="once", progress=False, **clock
)

feeder = cvxgsp.load_network("inputs/feeder.json")
metered = cvxgsp.read_measurements("inputs/feeder_readings.csv")
switched = copy.deepcopy(feeder)
switched.switch.loc[4, "closed"] = True
errors = cvxgsp.find_model_errors(feeder, cvxgsp.simulate(switched, std_dev=0.01))
forecast = cvxgsp.LoadForecast(feeder)
plan = cvxgsp.place(feeder, accuracy={"vm_pu": 0.003}, model="ac", prior=forecast, time_limit=30)
flows = cvxgsp.place(net, 3, target="p_from_mw", method="greedy", mu=10.0)

loads = pd.read_csv("inputs/history/load_p_kw.csv", index_col=0, parse_dates=True)
history = cvxgsp.LoadHistory(feeder, {("load", "p_mw"): loads / 1000})
learned = cvxgsp.estimate(feeder, metered, prior=history)
chained = cvxgsp.estimate(feeder, metered, prior=history, around=learned)

street = cvxgsp.load_network("inputs/street.json")
by_phase = cvxgsp.estimate(
    street,
    cvxgsp.read_measurements("inputs/street_all.csv"),
    model="3ph",
    mu=0,
    constraints=lambda state: [state.vm_pu[state.at(street.bus.index[-1], phase="a")] <= 1.1],
)
by_phase.write_to(street)
houses = cvxgsp.estimate(
    street,
    cvxgsp.read_measurements("inputs/street_readings.csv"),
    model="3ph",
    prior=cvxgsp.LoadForecast(street),
)

answers = {
    "near": [near.fit, near.plausible, *near.bus.va_degree, *near.std_of("line", "p_from_mw")],
    "capped": [capped.fit, *capped.energy, *capped.active, *capped.bus.vm_pu],
    "loose": [*loose.active, *loose.bus.va_degree, *loose.bus.vm_pu],
    "formulate": form.fit.value,
    "tradeoff": swept.fit,
    "change": cvxgsp.smoothness(net, around=near),
    "series": [*series.vm_pu.iloc[-1], *series.std_of("bus", "vm_pu").iloc[-1]],
    "observable": cvxgsp.observability(net, readings, **clock).observable,
    "model errors": errors.element[:1],
    "plan": [plan.cost, plan.lower_bound, plan.greedy.cost, plan.std.vm_pu.max() <= 0.003],
    "flows": [*flows.buses, flows.objective, *flows.std_of("line", "p_from_mw")],
    "past bounds": history.epsilon(0.9),
    "by phase": [*street.res_bus_3ph_est.vm_a_pu, *by_phase.bus.vm_c_pu],
    "phase energy": cvxgsp.smoothness(street, model="3ph"),
}
tuned = {
    "learned": (learned.line.p_from_mw, learned.std_of("line", "p_from_mw")),
    "chained": (chained.line.p_from_mw, chained.std_of("line", "p_from_mw")),
    "houses": (houses.bus.vm_b_pu, houses.std.vm_b_pu),
}
