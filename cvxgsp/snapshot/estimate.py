"""`estimate`, the main job."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from cvxgsp._arrays import Array
from cvxgsp._threads import keeps_warning_filters
from cvxgsp.diagnostics.hints import explaining
from cvxgsp.diagnostics.review import Review
from cvxgsp.errors import warn
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.modelling.arguments import Arguments, warn_of_unused
from cvxgsp.own.model import OwnModel
from cvxgsp.own.statement import Constraints, Loss, Penalty
from cvxgsp.own.values import Values, to_table_rows
from cvxgsp.priors.prior import Prior
from cvxgsp.snapshot.result import Estimate
from cvxgsp.snapshot.solving import solve_snapshot


@keeps_warning_filters
def estimate(
    net: Any,
    measurements: pd.DataFrame | None = None,
    *,
    model: str = "ac",
    epsilon: float | Sequence[float] | None = None,
    mu: float | Sequence[float] | str | None = None,
    prior: Prior | Sequence[Prior] | None = None,
    loss: Loss = "squares",
    constraints: Constraints | None = None,
    zero_injection: str | Iterable[int] | None = "aux_bus",
    solver: str | None = None,
    covariance: Any = None,
    tolerance: float = 1e-6,
    max_iterations: int = 50,
    angle_reference: str | None = None,
    around: Any = None,
    penalty: Penalty | None = None,
) -> Estimate:
    """Estimate the bus voltages, whether or not the readings determine them all.

        minimise Σ ((h(x) − z) / σ)²  subject to  θᵀLθ ≤ ε        or plus μ θᵀLθ

    h gives the readings z of deviation σ from the state x. In AC the magnitudes have a term too.

    Args:
        net: A pandapower net or a `Grid`.
        measurements: A table like `net.measurement`, which is the default.
        model: "ac", "dc" for angles from the p and va readings alone, or "3ph" for each phase.
        epsilon: The bound: a number in DC, a pair (angle, magnitude) in AC. See `smoothness`.
        mu: The penalty instead, in the same shape. 0 is plain WLS. "auto" chooses it from the
            readings, and is the default if neither is given. Beside epsilon, "auto" keeps the
            bound as a cap.
        prior: A `LoadForecast`, `LoadHistory` or `StatePrior`, your own `Prior`, or a list. It
            replaces smoothness unless that is given too.
        loss: "squares", "huber" (linear beyond 1.345 deviations) or "l1". Or a function from
            the residuals to a convex scalar. It gets one for each row of the table, which is value
            less fitted in standard deviations, and 0 for a row that is not used.
        constraints: A function from a `State` to cvxpy constraints, in a list or a dict of names,
            or a list of such functions. `within_ratings` makes one.
        zero_injection: Where no power is drawn: "aux_bus" (points inside elements), "no_inj_bus"
            (also buses with no element), "zero_pwr_bus" (also those whose elements are at zero),
            a list of buses, or None.
        solver: A cvxpy solver's name (Clarabel by default), or "direct" for sparse factorisation.
            On an OpenDSS circuit, the default is "direct" wherever that can solve the problem.
        covariance: The noise covariance in the table's order and units, in place of `std_dev`.
        tolerance: The AC loop stops at a step this short, in rad and p.u.
        max_iterations: The AC loop gives up after this many steps.
        angle_reference: What `va` and `ia` readings refer to. "slack" is the net's own reference.
            With "readings", those of each island share an unknown offset, as a PMU's do. The
            default is the slack, with a warning if no reading checks that.
        around: A known state x₀: an `Estimate`, or a table like `net.res_bus`. The energies are
            then those of x − x₀, and a forecast or a history is one of the change since x₀.
        penalty: A function from a `State` to a convex scalar, which is added to the objective.

    Your functions may use cvxpy Variables and Parameters of their own. The Variables are estimated
    with the state and get their values, as in any solve. The result keeps the values that both had.

    It warns if the result is not `plausible`, with the likely cause and the remedy.

    Raises:
        InputError: The net, the table or an argument cannot be used.
        NotObservableError: There is no smoothness, and the rest leaves voltages undetermined.
        SolveError: The solver failed, or the AC loop did not converge.

    >>> import cvxgsp, pandapower.networks as pn
    >>> meters = cvxgsp.simulate(pn.case118(), buses=48, model="dc")
    >>> result = estimate(pn.case118(), meters, model="dc", epsilon=8.0, mu="auto")
    >>> result.plausible, result.active
    (True, False)
    """
    arguments = Arguments.of(
        model=model,
        epsilon=epsilon,
        mu=mu,
        prior=prior,
        loss=loss,
        zero_injection=zero_injection,
        solver=solver,
        covariance=covariance,
        tolerance=tolerance,
        max_iterations=max_iterations,
        angle_reference=angle_reference,
        around=around,
        constraints=constraints,
        penalty=penalty,
    )
    estimator, problem, statement = arguments.pose(net, measurements)
    with explaining(estimator, problem):
        posterior = solve_snapshot(estimator, problem)
    warn_of_unused(posterior.problem.readings)
    if statement is not None and estimator.own is not None:
        y = _model_values(estimator.own, posterior)
        statement.show(estimator.own, y, posterior.solution.user_duals)
    result = Estimate(Review(estimator, posterior))
    for message in result._warnings():
        warn(message)
    return result


def _model_values(model: OwnModel, posterior: Posterior) -> Array:
    """The model's y at the estimate."""
    problem = posterior.problem
    residuals = None
    if model.loss is not None:
        residuals = to_table_rows(problem.readings) @ posterior.residual
    return Values(model.symbols, problem.variables).values(posterior.x, residuals)
