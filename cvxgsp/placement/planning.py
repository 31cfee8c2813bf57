"""`place`: from a network, and a budget or an accuracy, to buses."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cvxgsp._checks import one_of, positive, random_generator
from cvxgsp._threads import keeps_warning_filters
from cvxgsp.errors import InputError, SolveError
from cvxgsp.grid.model import as_grid
from cvxgsp.measurements.models import DC_IF_IT_CAN, model_for
from cvxgsp.placement.accuracy import check_limits
from cvxgsp.placement.design import MOST_NODES_DENSE, MOST_NODES_SPARSE, build_design
from cvxgsp.placement.result import Placement
from cvxgsp.placement.rules import Rules
from cvxgsp.placement.searches.budget import BudgetSearch, check_methods, most_nodes
from cvxgsp.placement.searches.cheapest import Cheapest
from cvxgsp.placement.searches.cover import Cover
from cvxgsp.priors.prior import Prior


@keeps_warning_filters
def place(
    net: Any,
    budget: float | None = None,
    *,
    accuracy: Mapping[Any, float] | str | None = None,
    model: str = DC_IF_IT_CAN,
    prior: Prior | None = None,
    target: Any = "va_degree",
    spare: int = 0,
    time_limit: float = 60,
    method: str = "relaxed",
    criterion: str = "a-optimal",
    meters: str | Mapping[str, float] = "all",
    mu: Any = None,
    std_dev: float | Mapping[str, float] | None = None,
    polish: bool = True,
    existing: Iterable[Any] | pd.DataFrame = (),
    candidates: Iterable[Any] | None = None,
    costs: Any = None,
    constraints: Any = None,
    seed: int | None = 0,
    progress: bool = True,
    elements: Any = None,
) -> Placement:
    """Choose buses for meters: the best within a budget, or the cheapest that reach an accuracy.

    Let C be the covariance of the estimate that `model` and `prior` will give, and W its
    derivative for the target. A budget minimises tr(W C Wᵀ), the expected squared error.

    Args:
        net: A pandapower net or a `Grid`.
        budget: The number of new meters or, with `costs`, the money for them. A budget of 0 scores
            the `existing` meters.
        accuracy: In place of a budget, the largest standard deviation of some columns, as in
            {"vm_pu": 0.003, "loading_percent": 5}. "observable" is the classic cover by PMUs.
        model: "dc" (the default), "ac" or "3ph" (that of an OpenDSS circuit).
            In "3ph", a column covers all three phases, and so does a
            meter, except that one without branches reads only the phases that a customer uses.
        prior: A prior, such as a `LoadForecast`. Without one, the estimate rests on smoothness.
        target: With a budget: "va_degree", "vm_pu", or the lines' "p_from_mw", "q_from_mvar" or
            "loading_percent". For transformers, "trafo.p_hv_mw" or "trafo.loading_percent".
        spare: 1 keeps the accuracy when any one new meter fails.
        time_limit: The seconds after which the search for a proof stops: in the exact
            method, and when `lower_bound` is first read.
        method: "relaxed" rounds the Boolean relaxation or, for an accuracy, is "exact". That
            searches until its plan is proved best. "greedy" adds the best bus in turn. "e-design"
            and "random" are the paper's baselines.
        criterion: "a-optimal", or the paper's "crb": tr(C F C), for the meters' information F.
        meters: "all" reads a bus's voltage and power, and its end of every branch. "injection"
            reads the bus alone, and "voltage" its magnitude alone. "pmu" reads its magnitude and
            angle, and the branches. "current" reads the size of the current in each branch. A dict
            such as {"voltage": 1, "all": 4} gives prices, and the plan chooses each bus's kind.
        mu: The smoothness penalty; by default (N − 1) / the energy of the net's power flow.
        std_dev: As in `simulate`.
        polish: Swap buses until no swap helps. Turn it off for a method as the paper has it.
        existing: The meters already there: buses, or a measurement table.
        candidates: The buses that may get a meter; all by default. A bus is an index or a name.
        costs: A cost per bus: a dict, a Series, or an array in the order of net.bus. It is
            added to the price of the kind, if `meters` gives one.
        constraints: A function from a plan to linear cvxpy constraints, or a list of functions.
            `plan.chosen` is 1 for each of `plan.buses` that gets a new meter, and `plan.at(buses)`
            gives positions in it, as in `lambda plan: [cp.sum(plan.chosen[plan.at([3, 4])]) <= 1]`.
        seed: For random roundings and the random method.
        progress: Show progress bars on long runs.
        elements: The labels that the target or the accuracy covers: a list, or a dict by table.
            A table that the dict leaves out is covered whole.

    >>> import pandapower.networks as pn
    >>> placement = place(pn.case14(), 4)
    >>> len(placement.buses), placement.lower_bound <= placement.objective
    (4, True)
    >>> place(pn.case14(), accuracy="observable", meters="pmu").cost
    4.0
    """
    model = model_for(net, model)
    deadline = time.monotonic() + positive("time_limit", time_limit)
    check_methods("method", [method], criterion, meters)
    if accuracy is not None:
        one_of("method", method, ("relaxed", "greedy", "exact"))
    if (budget is None) == (accuracy is None):
        raise InputError("give a budget or an accuracy, not both: each one decides the other")
    if spare not in (0, 1) or (spare and accuracy is None):
        raise InputError(f"spare is 0, or it may be 1 together with an accuracy; got {spare!r}")
    rng, grid = random_generator(seed), as_grid(net)
    is_cover = isinstance(accuracy, str) and accuracy == "observable"
    if is_cover and meters != "pmu":
        raise InputError(
            "accuracy='observable' finds the fewest PMUs that see every bus; pass meters='pmu'"
        )
    if is_cover and elements is not None:
        raise InputError("accuracy='observable' covers every bus; leave out elements")
    if is_cover and mu is None and prior is None and not grid.has_power_flow:
        mu = (1.0, 1.0) if model != "dc" else 1.0  # a cover does not depend on it
    options = (model, prior, target, meters, mu, std_dev, existing, candidates, costs)
    if accuracy is None:
        design = build_design(grid, *options, most_nodes([method], criterion, budget), elements)
        search = BudgetSearch(Rules(design, budget, constraints), criterion, time_limit, progress)
        starts = search.starts(method, rng)
        plan = Placement(design, search.polished(starts) if polish else starts[0], method, search)
        if method == "relaxed" and search.relaxation:
            plan.weights = pd.Series(search.relaxation[0], design.site_index, name="weight")
        return plan._with_summary()

    limits = {} if is_cover else check_limits(accuracy, model != "dc")
    most = MOST_NODES_SPARSE if is_cover else MOST_NODES_DENSE
    design = build_design(grid, *options, most, elements, limits)
    rules = Rules(design, None, constraints)
    goal = Cover(rules, int(spare)) if is_cover else Cheapest(rules, limits, int(spare))
    quick = goal.greedy()
    if method == "greedy":
        if quick is None:
            raise InputError("greedy found no plan within the constraints; use method='exact'")
        return Placement(design, quick, "greedy", 0.0, limits)._with_summary()
    sites, bound = ([], 0.0) if quick == [] else goal.exact(quick, deadline, progress)
    if bound == np.inf:
        raise InputError("no plan within the constraints reaches the accuracy; loosen one of them")
    if sites is None:
        raise SolveError("no plan within the constraints was found in time; raise time_limit")
    plan = Placement(design, sorted(sites), "exact", bound, limits)
    plan.greedy = None if quick is None else Placement(design, quick, "greedy", bound, limits)
    return plan._with_summary()
