"""Smoothness on the grid's graph: the penalty μ‖Dθ‖², the bound ‖Dθ‖² ≤ ε, and the choice of μ.

Read the penalty as a Gaussian prior of precision μL. The evidence, which is the probability of the
readings with the state integrated out, is stationary where μ = γ / energy. Here γ is the number of
states that the readings determine rather than the prior.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array, selection
from cvxgsp._checks import positive
from cvxgsp.errors import InputError, NotObservableError, SolveError, listing
from cvxgsp.estimation.gaps import determined
from cvxgsp.estimation.known_state import KnownState
from cvxgsp.estimation.loop import Loop, rough_solve
from cvxgsp.estimation.posterior import Posterior
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.starts import from_flows, from_no_load
from cvxgsp.estimation.term import Term
from cvxgsp.estimation.variables import Variables
from cvxgsp.grid.model import Grid
from cvxgsp.grid.operating_point import Pair, ac_state
from cvxgsp.measurements.models import Model, model_named
from cvxgsp.measurements.table import Kind
from cvxgsp.solvers.covariance import Covariance
from cvxgsp.solvers.cvxpy_solver import CvxpySolver
from cvxgsp.solvers.direct import DirectSolver
from cvxgsp.solvers.least_squares import LeastSquares
from cvxgsp.solvers.subproblem import Affine, Solution, Subproblem


def smoothness(net: Any, *, around: Any = None, model: str = "ac") -> Pair[float]:
    """The energies θᵀLθ and vᵀLv of the net's power flow: the yardstick for choosing epsilon.

    θ is in radians from the no-load profile, v is per unit, and L is per unit on `net.sn_mva`.

    Args:
        around: A known state to measure both from instead, as in `estimate`.
        model: "ac", whose angle energy serves DC too, or "3ph".

    >>> import pandapower.networks as pn
    >>> round(smoothness(pn.case118()).angle, 2)
    6.82
    """
    if not (physics := model_named(model)).is_ac:
        raise InputError(
            "smoothness takes model='ac' or '3ph'; for DC, use the .angle of the AC result"
        )
    grid = physics.grid(net)
    return Pair(*energies(grid, physics, np.concatenate(ac_state(grid)), around).tolist())


def energies(grid: Grid, model: Model, states: Array, around: Any) -> Array:
    """Those of the angles and of the magnitudes, for a state or for each column of states."""
    centre = np.append(grid.no_load_angle, np.zeros(grid.n_nodes))
    if around is not None:
        centre = KnownState(around).on(grid, model).state
    parts = np.split((states.T - centre).T, 2)
    return np.array([np.sum((grid.difference @ part) ** 2, axis=0) for part in parts])


AUTO = "auto"


def check_levels(model: Model, epsilon: Any, mu: Any) -> tuple[Array | None, Array | None]:
    """epsilon and mu with an entry for the angles, and in AC one for the magnitudes.

    Each is None where it is not given, and mu also where it is "auto".
    """
    bounds = _levels("epsilon", epsilon, model)
    penalties = None if isinstance(mu, str) and mu == AUTO else _levels("mu", mu, model)
    if bounds is not None and penalties is not None and penalties.any():
        raise InputError(
            "give epsilon or a positive mu, not both: each one decides the other. Beside epsilon, "
            "mu may be 'auto' or 0"
        )
    return bounds, penalties


def _levels(name: str, given: Any, model: Model) -> Array | None:
    if given is None:
        return None
    is_list = isinstance(given, Sequence) and not isinstance(given, str)
    is_list |= isinstance(given, np.ndarray) and given.ndim == 1
    values = [positive(name, v, or_zero=name == "mu") for v in (given if is_list else [given])]
    if not model.is_ac and len(values) != 1:
        raise InputError(f"{name} is one number in the DC model, for the angles; got {given!r}")
    if model.is_ac and values == [0]:
        return np.zeros(2)
    if model.is_ac and len(values) != 2:
        raise InputError(
            f"{name} is a pair (angle, magnitude) in the AC model; got {given!r}. "
            "Give both, or choose the DC model"
        )
    return np.array(values)


@dataclass(frozen=True)
class Smoothness(Term):
    """Arrays have an entry for the angles, and in AC one for the magnitudes.

    Attributes:
        mu: The penalty, as stated or tuned. It is 0 for the exact bound alone.
        is_auto: Whether μ comes from the readings.
        is_alone: Whether no other term fills the gaps that the readings leave.
        has_ties: Where the squares leave many best fits, for a bound or a penalty to decide.
    """

    variables: Variables
    mu: Array
    epsilon: Array | None
    is_auto: bool
    is_alone: bool
    has_ties: Array
    tunable: bool = False

    @staticmethod
    def of(problem: Problem, epsilon: Array | None, mu: Array | None) -> Smoothness:
        """For a problem that has its other terms already. No `mu` means from the readings."""
        is_auto, is_alone = mu is None, not any(term.fills_gaps for term in problem.terms)
        mu = problem.variables.typical_mu if mu is None else mu
        has_ties = is_alone & ((mu == 0) | (epsilon is not None))
        if has_ties.any():
            parts = (*problem.terms, *problem.constraints) if epsilon is None else ()
            fixed = determined(
                problem, [p for p in parts if not isinstance(p, Term) or p.is_squares]
            )
            if epsilon is None and not fixed[has_ties].all():
                _require_observable(problem, determined(problem, parts)[has_ties].all(axis=0))
            has_ties &= ~fixed.all(axis=1)
        return Smoothness(problem.variables, mu, epsilon, is_auto, is_alone, has_ties, is_auto)

    @property
    def tuning(self) -> Array:
        return self.mu

    @property
    def is_idle(self) -> bool:
        return self.epsilon is None and not self.mu.any()

    @property
    def is_stated(self) -> bool:
        """Whether the user has said how smooth the state is."""
        return self.epsilon is not None or not (self.is_auto or self.is_idle)

    def energies(self, x: Array) -> Array:
        """At the variables x, or at each column of them."""
        deviation = (x.T - self.variables.start).T
        return np.array([np.sum((d @ deviation) ** 2, axis=0) for d in self.variables.differences])

    def equivalent_mu(self, solution: Solution) -> Array:
        """The penalty to report: a binding bound's multiplier, but never a mere tie-break."""
        return np.where(solution.active, solution.mu, self.mu)

    def least_mu(self, k: int, epsilon: float) -> float:
        """Beside bound k. The tie-break τ/ε picks the smoothest of the best fits if it is slack.

        That costs at most τ in χ², and nothing when the bound binds.
        """
        if not self.has_ties[k]:
            return float(self.mu[k])
        grid, tau = self.variables.grid, assumptions.TIE_BREAK
        if not self.variables.is_ac:
            tau *= float(np.clip(grid.n_nodes / assumptions.TIE_BREAK_NODES, 0.01, 1.0))
        # A bound far above the energy of any real state must not weaken the penalty to nothing.
        steepest = np.abs(grid.susceptance).sum() * assumptions.STEEPEST_DROP**2
        return max(self.mu[k], tau / min(epsilon, steepest))

    def added_to(self, sub: Subproblem, x: Array) -> Subproblem:
        deviation, mu = x - self.variables.start, self.mu
        if self.epsilon is not None:
            mu = np.array([self.least_mu(*bound) for bound in enumerate(self.epsilon)])
        roughness = tuple(Affine(d, d @ deviation) for d in self.variables.differences)
        return replace(sub, roughness=roughness, mu=mu, epsilon=self.epsilon)

    def priced(self, x: Array, solution: Solution) -> float:
        return float(solution.mu @ self.energies(x)) if solution.mu.any() else 0.0

    def for_error_bars(self, sub: Subproblem, posterior: Posterior) -> Subproblem:
        mu, slack = posterior.solution.mu, ~posterior.solution.active
        is_bounded = self.epsilon is not None and self.is_alone and not self.is_auto
        if (is_bounded or (self.epsilon is None and self.has_ties.any())) and slack.any():
            # A slack bound or a penalty says nothing of how rough states are, but the readings do.
            mu = np.where(slack, _best_mu(posterior.problem, sub, self.variables.typical_mu), mu)
        return replace(sub, mu=mu)

    def starts(self, problem: Problem) -> Iterator[Array]:
        near = from_flows(problem) if problem.is_ac and self.is_idle else None
        yield from_no_load(problem) if near is None else near

    def tune(self, problem: Problem, x: Array) -> tuple[Array, Array]:
        mu, variables = self.mu, self.variables
        if self.epsilon is not None and variables.is_known and problem.is_ac:
            own = energies(problem.grid, variables.model, variables.flat, None).sum()
            # No change within so tight a bound can be far wrong, so if it binds, it alone decides.
            if self.epsilon.sum() < assumptions.TIGHT_BOUND * own:
                with suppress(SolveError):
                    exact = Loop(DirectSolver()).minimise(problem.with_smoothness(mu=0 * mu), x)
                    if exact.solution.active.all():
                        return 0 * mu, exact.x
        for count in range(tolerances.TUNING_LINEARISATIONS):
            mu, before = _best_mu(problem, problem.linearise(x), mu), mu
            is_settled = count and np.allclose(mu, before, rtol=5 * tolerances.TUNING, atol=0)
            if is_settled or not problem.is_ac:
                break
            x = rough_solve(problem.with_smoothness(mu=mu, epsilon=None), x)
        return mu, x

    def pooled(self, tunings: Array) -> Array:
        # Each μ is γ / energy, so this is the μ of all the energies together.
        return 1 / np.mean(1 / (tunings + 1e-300), axis=0)

    def as_chosen(self, problem: Problem, x: Array) -> Array:
        """One step from x towards the estimate with μ from the readings and no constraints."""
        sub = replace(problem.as_least_squares().linearise(x, damped=True), epsilon=None)
        mu = _best_mu(problem, sub, self.variables.typical_mu)
        return x + DirectSolver().solve(replace(sub, mu=mu), final=False).step

    def under_constraints(self, problem: Problem, tuning: Array, x: Array) -> Array:
        """Limits can force a rougher state than the readings alone show, and μ is γ / energy."""
        if len(problem.constraints) == 1 or not tuning.all():
            return tuning
        sub = problem.with_smoothness(mu=tuning, epsilon=None).linearise(x)
        sub = replace(sub, loss="squares", penalty=None)
        with suppress(SolveError):  # the loop will meet it too, and name its cause
            free = DirectSolver().solve(replace(sub, constrain=None)).step
            held = CvxpySolver("CLARABEL").solve(sub, final=False).step
            share = (sub.energies(free) + 1e-300) / (sub.energies(held) + 1e-300)
            return tuning * np.where(share < 1 - tolerances.TUNING, share, 1.0)
        return tuning

    def with_tuning(self, tuning: Array) -> Smoothness:
        return replace(self, mu=tuning, tunable=False) if self.is_auto else self

    def require_feasible(self, problem: Problem) -> None:
        """Taps and charging make even an empty grid rough. To meet a bound below that, the loop
        would spend all its steps on letting every voltage sink."""
        variables, grid, epsilon = self.variables, problem.grid, self.epsilon
        if epsilon is None or not len(problem.balances.kind):
            return
        pick = selection(grid.n_nodes + grid.references.magnitude_node, len(variables.flat))
        levels = Affine(variables.on_variables(pick), np.zeros(pick.shape[0]))
        exact = Affine.stack([problem.balances.linearise(problem.start), levels], len(variables))
        # Nothing else bears on the variables that are no part of the state, so these rows do.
        pick = selection(np.arange(len(variables.free), len(variables)), len(variables))
        others = Affine(pick, np.zeros(pick.shape[0]))
        sub = self.added_to(Subproblem(levels, others, exact), problem.start)
        linear, weight = LeastSquares(), np.ones(2)
        for _ in range(tolerances.FEASIBILITY_ROUNDS):
            linear.use(sub, weight / epsilon)
            share = sub.energies(linear.minimise(1e-3)[0]) * assumptions.LOWEST_LEVEL**2 / epsilon
            if (share <= 1).all():
                return
            if weight @ share > weight.sum():  # no state has a lower weighted sum than this one
                raise SolveError(
                    "no state meets the bound and the zero injections", "raise epsilon"
                )
            weight = np.maximum(weight * share**2 / np.max(weight * share**2), 1e-6)


def _best_mu(problem: Problem, sub: Subproblem, mu: Array) -> Array:
    """The μ at which the evidence of one linearisation is stationary, setting out from `mu`."""
    limit, linear = 1e10 * problem.variables.typical_mu, LeastSquares()
    for _ in range(tolerances.TUNING_ROUNDS):
        linear.use(sub, mu)
        energy, gamma = sub.energies(linear.minimise(1e-7)[0]), _gamma(problem, linear, mu)
        proposed = np.minimum(gamma / np.maximum(energy, 1e-300), limit)
        # Readings that say nothing would drive μ to infinity, and the error bars to zero.
        uninformed = (gamma < assumptions.LEAST_GAMMA) | ((gamma < 1) & (proposed > mu))
        mu, previous = np.where(uninformed, mu, proposed), mu
        if np.allclose(mu, previous, rtol=tolerances.TUNING, atol=0):
            break
    return mu


def _gamma(problem: Problem, linear: LeastSquares, mu: Array) -> Array:
    """γ = n − μ tr(CL) for angles and for magnitudes, with n the states that L restrains."""
    grid = problem.grid
    on_angles = np.sum(problem.balances.kind == Kind.P)
    balances = np.array([on_angles, len(problem.balances.kind) - on_angles])[: len(mu)]
    if len(problem.start) > assumptions.LARGE_PROBLEM:
        return np.array([part.rank for part in problem.structure.coverage]) - balances
    covariance = Covariance(linear)
    traces = np.array([covariance.variances(d).sum() for d in problem.variables.differences])
    return grid.n_nodes - len(grid.references.angle) - balances - mu * traces


def _require_observable(problem: Problem, is_fixed: Array) -> None:
    if is_fixed.all():
        return
    grid, parts = problem.grid, (*problem.terms, *problem.constraints)
    buses = grid.buses[~grid.by_bus(is_fixed, True).astype(bool)].unique().tolist()
    where = f"{len(buses)} buses ({listing(buses)})" if buses else "points inside the branches"
    remedy = "add meters there" if buses else "set zero_injection='aux_bus'"
    cause = "mu=0 is plain WLS, but the readings do not determine the voltage"
    if any(part.pinned(problem.start) is not None for part in parts):
        cause = "without smoothness, the readings and your model do not determine the voltage"
    raise NotObservableError(
        f"{cause} at {where}; give epsilon or a positive mu, or mu='auto' to choose it from the "
        f"readings, or {remedy}",
        buses,
    )
