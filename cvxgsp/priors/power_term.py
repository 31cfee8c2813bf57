"""A prior on powers bound to one problem: its rows, and the tuning of their deviations."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array, Sparse, scale_rows, selection
from cvxgsp.errors import listing
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.term import Term, Trial, Tunable
from cvxgsp.estimation.variables import Variables
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.kinds import Kind
from cvxgsp.priors.powers import Powers, Spreads
from cvxgsp.solvers.subproblem import Affine


class PowerTerm(Term, Tunable):
    """Rows: P and then Q against the model in each slot, generator voltages, and the factors."""

    fills_gaps = True

    def __init__(self, problem: Problem, powers: Powers) -> None:
        grid, variables = problem.grid, problem.variables
        self._variables, self._powers = variables, powers
        kinds = [Kind.P, Kind.Q][: len(powers.mean)]
        slots = self._slots = _Slots(problem, powers)
        nodes, adding = np.tile(slots.node, len(kinds)), slots.adding / grid.base_mva
        regulated, set_points = _generator_voltages(variables)
        self._function = variables.function_of(
            np.append(np.repeat(kinds, len(slots.node)), np.full(len(regulated), Kind.V)),
            np.append(grid.port[nodes], regulated),
        )
        self._on_state = np.append(slots.has_node, np.ones(len(regulated)))
        self._target = np.append(adding @ np.nan_to_num(powers.mean).ravel(), set_points)
        on_factors = selection(variables.blocks["factors"], len(variables))
        self._loadings = sp.csr_array(adding @ powers.loadings @ on_factors + slots.on_offsets)
        self._loadings.resize((len(self._target), len(variables)))
        factor_rows = sp.csr_array(powers.factor_rows @ on_factors)
        self._factor_rows = Affine(factor_rows, -(powers.factor_rows @ powers.factor_mean))

        # What a slack supplies is all but unknown, as is the power at a metered but empty bus.
        vague = (adding @ np.isnan(powers.mean).ravel() > 0) | (adding.sum(axis=1) == 0)
        floor = adding.power(2) @ powers.floor.ravel() + vague * (powers.size / grid.base_mva) ** 2
        if powers.unsplit is not None:
            floor += slots.is_split * (adding.power(2) @ powers.unsplit.ravel())
        self._floor: Array = np.concatenate(
            [floor, np.zeros(len(regulated)), powers.factor_spread < 0]
        )
        n_spreads = len(powers.spreads.usual)
        of_powers = sp.hstack([adding.power(2) @ powers.squares, sp.csr_array((len(floor), 1))])
        of_others = np.append(np.full(len(regulated), n_spreads), powers.factor_spread)
        self._squares = sp.vstack([of_powers, selection(of_others, n_spreads + 1)], "csr")
        self._spreads = powers.spreads + Spreads(
            np.array([assumptions.SET_POINT_SPREAD]), np.array([powers.spreads.tuned.any()])
        )
        usual = (self._squares @ self._spreads.usual**2 + self._floor)[: len(floor)]
        self._floor[: len(floor)] += _stiffness_floor(grid, nodes, usual)
        self.tunable = bool(self._spreads.tuned.any())
        self._whiten(self._spreads.usual**2)

    @property
    def tuning(self) -> Array:
        """The squares of the spreads."""
        return self._variance

    def residual(self, x: Array) -> Array:
        drawn = self._on_state * self._function.values(self._variables.state(x)).T
        errors = (drawn - self._target).T - self._loadings @ x
        matrix, offset = self._factor_rows
        return self._whitener @ np.concatenate([errors, ((matrix @ x).T + offset).T])

    def linearise(self, x: Array) -> Affine:
        state = self._variables.state(x)
        jacobian, drawn = self._function.linearise(state, 0 * self._target, self._on_state)
        rows = [self._variables.widen(jacobian) - self._loadings, self._factor_rows.matrix]
        offset = np.append(drawn - self._target - self._loadings @ x, self._factor_rows(x))
        return Affine(self._whitener @ sp.vstack(rows, "csr"), self._whitener @ offset)

    def pull_back(self, x: Array, cotangent: Array) -> Array:
        on_errors, on_factors = np.split(self._whitener.T @ cotangent, [len(self._target)])
        gradient = self._factor_rows.matrix.T @ on_factors - self._loadings.T @ on_errors
        on_drawn = self._on_state[:, None] * on_errors
        on_state = self._function.pull_back(self._variables.state(x), on_drawn)
        gradient[: len(on_state)] += on_state
        return gradient

    def shift(self, prior: Any) -> Array:
        """What its residuals would gain under another prior, which differs only in its mean."""
        mean = prior._powers(self._variables.model).mean
        moved = self._slots.adding @ np.nan_to_num(self._powers.mean - mean).ravel()
        return self._whitener[:, : len(moved)] @ moved / self._variables.grid.base_mva

    def shifts_by_bus(self) -> tuple[pd.Index, Sparse]:
        """Buses, and a row for each: what the residuals gain if its mean grows by 1 MW."""
        powers = self._powers
        which, buses = pd.factorize(powers.members.label.where(~np.isnan(powers.mean[0])))
        members = selection(which, len(buses)).T
        shares = scale_rows(sp.csr_array(members), 1 / members.sum(axis=1))
        in_slots = self._slots.adding[:, : len(which)] @ shares.T / self._variables.grid.base_mva
        shifts = -self._whitener[:, : in_slots.shape[0]] @ in_slots
        return buses.astype(powers.members.label.dtype), sp.csr_array(shifts.T)

    def retuned(self, trial: Trial) -> tuple[Array, bool]:
        own = trial.sub.priors.part(slice(-len(self._floor), None))
        redundancy = 1 - trial.covariance.rough_variances(own.matrix)
        evidence = self._evidence(trial.x + trial.step, own(trial.step), redundancy)
        variance = self._spreads.towards_evidence(*evidence)
        rounds_left = tolerances.TUNING_ROUNDS_IF_LARGE - 1 - trial.number
        if trial.is_large and rounds_left >= 2:
            # The spreads creep towards their values, so where rounds are few, some overshoot.
            variance *= np.clip(variance / self._variance, 0.25, 4.0) ** tolerances.OVERSHOOT
        has_settled = np.abs(np.log(variance / self._variance)).max() < 10 * tolerances.TUNING
        return variance, has_settled or (trial.is_large and not rounds_left)

    def pooled(self, tunings: Array) -> Array:
        return self._spreads.pooled(tunings)

    def with_tuning(self, tuning: Array) -> PowerTerm:
        tuned = copy.copy(self)
        tuned.tunable = False
        tuned._whiten(tuning)
        return tuned

    def _evidence(self, x: Array, residual: Array, redundancy: Array) -> Array:
        """Each spread's share of the squared residuals, and of their expectation.

        The probability of the readings is stationary where the two are equal. The last row has
        the usual variances at these factors.
        """
        count, variance = len(self._floor), self._variance
        share = scale_rows(self._squares, 1 / self._row_variance).T
        seen = variance**2 * (share @ residual[:count] ** 2)
        expected = np.maximum(variance * (share @ redundancy[:count]), 0.0)
        usual = self._powers.usual_spreads(x[self._variables.blocks["factors"]])
        usual = np.append(usual, assumptions.SET_POINT_SPREAD)
        return np.array([seen, expected, usual**2])

    def _whiten(self, variance: Array) -> None:
        """Whiten each row, and each Q row given its P row."""
        self._variance, powers = variance, self._powers
        self._row_variance = self._squares @ variance + self._floor
        weight, count = self._row_variance**-0.5, len(self._floor)
        self._whitener = sp.diags_array(weight, format="csr")
        if self._variables.is_ac:
            own = np.sqrt(powers.squares @ variance[:-1]).reshape(2, -1)
            covariance = self._slots.pairs @ (powers.correlation * own[0] * own[1])
            covariance /= self._variables.grid.base_mva**2
            active = np.arange(len(covariance))
            reactive, rho = active + len(active), np.zeros(count)
            rho[reactive] = covariance * weight[active] * weight[reactive]
            explained = sp.csr_array((rho[reactive], (reactive, active)), shape=(count, count))
            rest = sp.eye_array(count, format="csr") - explained
            self._whitener = scale_rows(rest, (1 - rho**2) ** -0.5) @ self._whitener

    def factors(self, x: Array, variances: Callable[[Sparse], Array]) -> pd.DataFrame | None:
        """The table of each group's fitted factors."""
        groups, prefixes = self._powers.groups, ("", "reactive_")[: len(self._powers.mean)]
        if not len(groups):
            return None
        positions = self._variables.blocks["factors"][: len(prefixes) * len(groups)]
        found = {
            "factor": x[positions],
            "factor_std": np.sqrt(variances(selection(positions, len(x)))),
            "deviation": np.sqrt(self._variance[: len(positions)]),
        }
        columns = {
            prefix + name: values.reshape(-1, len(groups))[k]
            for k, prefix in enumerate(prefixes)
            for name, values in found.items()
        }
        return pd.DataFrame(columns, groups)

    def cautions(self, problem: Problem) -> list[str]:
        """What its tuning shows that the user should know."""
        groups, spreads = self._powers.groups, self._powers.spreads
        # Single houses and generators stray far from any rating, however right it is.
        is_load = np.array([name.partition(":")[0] == "load" for name in groups], bool)
        is_load &= ~np.broadcast_to(spreads.of_houses, spreads.usual.shape)[: len(groups)]
        is_wide = spreads.tuned & (self._variance[:-1] > assumptions.WRONG_RATINGS**2)
        is_wide &= problem.smoothness.is_idle  # a bound on the energy strains the loads too
        if not len(wrong := groups[is_wide[: len(groups)] & is_load]):
            return []
        return [
            f"the readings show that the loads of group {listing(wrong)} are far from proportional "
            "to their ratings. The error bars are wider for it, but may still be too narrow; check "
            "p_mw, or use a history"
        ]

    def shares(self, x: Array) -> dict[str, Array]:
        """The share of its rating that each group draws, at x or at each of its columns."""
        groups = self._powers.groups
        return dict(zip(groups, x[self._variables.blocks["factors"][: len(groups)]], strict=True))


def power_term(problem: Problem) -> PowerTerm | None:
    """The term of a problem whose prior is one on powers."""
    term = problem.terms.get("prior")
    return term if isinstance(term, PowerTerm) else None


def _stiffness_floor(grid: Grid, nodes: Array, variance: Array) -> Array:
    """What to add to the variances of tiny loads on very stiff buses, up to the median variance.

    They would pin a drop so finely that no sparse factorisation could see anything else.
    """
    finest = (assumptions.FINEST_DROP * grid.stiffness[nodes]) ** 2
    return np.maximum(np.minimum(finest, np.median(variance) if len(nodes) else 0) - variance, 0)


def _generator_voltages(variables: Variables) -> tuple[Array, Array]:
    """The nodes that a generator regulates, and its set points."""
    grid, sources = variables.grid, variables.grid.sources
    node, regulating = sources["node"], np.full(len(sources["node"]), variables.is_ac)
    # A feeder's source follows the grid above it. Among power stations, the slack is one more.
    regulating &= ~sources["slack"] | (regulating & ~sources["slack"]).any()
    node, set_points = node[regulating], sources["vm"][regulating]
    return node, variables.flat[grid.n_nodes + node] if variables.is_known else set_points


class _Slots:
    """Each node has a slot. Where part of it is read, as node + u, the rest has one more, for −u.

    Rows are the slots' P, and in AC then their Q.

    Attributes:
        node: For each slot.
        has_node: For each row, whether it includes its node's power.
        is_split: For each row, whether its node has two slots.
        adding: From the members' powers to the rows.
        pairs: For each slot, the members whose P and Q both lie in it.
        on_offsets: What to take from each row for the variables u.
    """

    def __init__(self, problem: Problem, powers: Powers) -> None:
        grid, variables, readings = problem.grid, problem.variables, problem.readings
        splits = readings.splits
        bus = grid.buses_of(powers.members)
        whole = np.setdiff1d(np.arange(grid.n_nodes), problem.balances.node)
        split = np.intersect1d(splits.node, whole)
        self.node = np.append(whole, split)
        first = np.full(grid.n_nodes + 1, -1)
        first[whole] = np.arange(len(whole))
        slot = np.tile(first[grid.node_of_conductor[bus]], (len(powers.mean), 1))
        on_offsets = sp.dok_array((len(slot) * len(self.node), len(variables)))
        element = _elements(grid, powers, bus) if len(split) else bus
        for quantity, node, offset in zip(*splits, strict=True):
            if node not in split:
                continue
            kind = readings.kind[quantity]
            meters = readings.meters
            rows = np.array(readings.rows(quantity))
            of_element = meters.injector[rows] >= 0
            is_read = np.isin(bus, meters.bus[rows[~of_element]])
            is_read |= np.isin(element, grid.element_number[meters.injector[rows[of_element]]])
            rest = len(whole) + split.searchsorted(node)
            slot[kind, (slot[kind] == first[node]) & ~is_read] = rest
            u = variables.blocks["offsets"][offset]
            on_offsets[kind * len(self.node) + first[node], u] = -1
            on_offsets[kind * len(self.node) + rest, u] = 1
        by_kind = [selection(own, len(self.node)).T for own in slot]
        self.adding, self.on_offsets = sp.block_diag(by_kind, "csr"), on_offsets.tocsr()
        self.pairs = sp.csr_array(by_kind[0] * by_kind[-1])
        self.has_node = np.tile(np.arange(len(self.node)) < len(whole), len(slot))
        self.is_split = np.tile(np.isin(self.node, split), len(slot))


def _elements(grid: Grid, powers: Powers, bus: Array) -> Array:
    """Each member's `Grid.element_number`, or −1."""
    known, members = grid.injectors, powers.members
    rows = dict(
        zip(
            zip(known.table, known.element, known.bus, strict=True),
            grid.element_number,
            strict=True,
        )
    )
    keys = zip(members.table, members.element, bus, strict=True)
    return np.array([rows.get(key, -1) for key in keys])
