"""The states that the hard statements allow, and how far a quantity can move over them.

If the statements are true, so is every end, all at once with the probability `confidence`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from joblib import delayed

from cvxgsp import assumptions, tolerances
from cvxgsp._arrays import Array, Sparse
from cvxgsp._progress import in_parallel, progress_bar
from cvxgsp.errors import InfeasibleError
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.starts import unloaded
from cvxgsp.grid.operating_point import suggested_state
from cvxgsp.measurements.kinds import Kind
from cvxgsp.own.model import OwnModel
from cvxgsp.own.values import Values
from cvxgsp.ranges.cone_program import Answer, ConeProgram
from cvxgsp.ranges.linear_set import Certificate
from cvxgsp.ranges.linearised import Linearised
from cvxgsp.ranges.noise import Noise
from cvxgsp.ranges.proof import Proof, obstacle, with_noise
from cvxgsp.ranges.remainders import UNBOUNDED, Reach, through
from cvxgsp.ranges.splitting import Splitting
from cvxgsp.ranges.statements import Statements, remainder_of

_MOST_DENSE = 6_000_000  # entries of the matrix that many slopes can share
_FEWEST_SHARED = 16  # coordinates, below which cone programs are as quick, and exact
# Blocks do not depend on n_jobs, and so the results do not either.
_BLOCK_SHARED = 128
_BLOCK_ALONE = 16


@dataclass(frozen=True)
class Work:
    """How to share out the ends, and whether to show a progress bar."""

    n_jobs: int | None = None
    progress: bool = False


class AllowedStates:
    """One snapshot's set, ready to give ends.

    Args:
        problem: It gives the readings, the zero injections and ε.
        model: It gives the user's constraints.
        state: An estimate, near which the AC equations are linearised.

    Attributes:
        obstacle: Why the ends are not proved, or "".
        reach: How far the voltages can lie from those of `x`, where that is proved.
        x: The variables at which the equations are linearised.
    """

    def __init__(
        self, problem: Problem, model: OwnModel | None, state: Array, confidence: float
    ) -> None:
        self.noise = Noise.of(problem, confidence)
        self.problem = problem
        self.model = model
        self._statements = Statements(problem, model, self.noise)
        self.obstacle = ""
        if (self._statements.known[0] > self._statements.known[1] + tolerances.ROUNDING).any():
            raise self._no_state()
        self.obstacle = obstacle(self._statements) if problem.is_ac else ""
        self._centre = self._nominal = Linearised(self._statements, problem.at(state))
        self.proof = self._proved() if problem.is_ac and not self.obstacle else None
        self.x = self._centre.x
        self.reach = None if self.proof is None else self.proof.reach
        self._extent = self._centre.extent(self.reach)
        self._require_a_state()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_splitting"}

    def changes(
        self,
        y: Values,
        rows: Sparse,
        work: Work | None,
        *,
        radius: float | None = None,
        remainder: Array | None = None,
    ) -> Array:
        """The least and the greatest amount by which each row on y can differ from its value at x.

        Args:
            work: None asks only for the quick bounds, which need no solver.
            radius: That of the noise in a row's fixed sum. By default, a result column's.
            remainder: A better bound on what the rows' linearisation leaves out.
        """
        ends = self._linear_changes(y, rows, work, radius or self.noise.fixed())
        if self.proof is not None and remainder is None:
            reach = self.reach_for(y, rows)
            remainder = through(rows, remainder_of(y.quantities, rows.shape[1], reach))
        ends += 0.0 if remainder is None else remainder
        known = through(rows, self._known_changes(y))
        ends = np.array([np.fmax(ends[0], known[0]), np.fmin(ends[1], known[1])])
        rounding = tolerances.RANGE * (abs(rows) @ self._sizes(y))
        if (ends[0] > ends[1] + rounding).any():
            raise self._no_state()
        ends = np.sort(ends, axis=0) + np.outer([-1, 1], rounding)
        return np.where(np.abs(ends) > tolerances.ENDLESS, np.copysign(np.inf, ends), ends)

    def reach_for(self, y: Values, rows: Sparse) -> Reach:
        """The proof's, with bounds on the currents that these rows depend on."""
        assert self.proof is not None
        quantities = y.quantities
        used = rows.indices[rows.indices < len(quantities.kind)]
        terminals = quantities.terminal[used[quantities.kind[used] <= Kind.Q]]
        return self.proof.with_currents_at(terminals[terminals >= 0])

    def known(self, kind: Kind, terminal: Array) -> Array:
        """The ends that limits and readings of these very quantities give, in p.u."""
        return self._statements.known[:, kind, terminal]

    # The linearisation

    def _proved(self) -> Proof | None:
        statements = self._statements
        problem = self.problem
        start = unloaded(problem)
        if np.isinf(statements.power_ends(statements.stated)).any():
            start = problem.at(np.concatenate(suggested_state(problem.grid)))
        # No reading's value may sway this point, since the fixed weights come from it.
        start[problem.variables.blocks["offsets"]] = 0.0
        nominal = _in_the_middle(Linearised(statements, start), with_readings=False)
        self._centre = _in_the_middle(self._centre, with_readings=True)
        proof = Proof(self._centre, nominal)
        if proof.reach is None:
            self.obstacle = (
                "the limits and the readings leave the voltages too much room to bound the error "
                "of the linearised equations"
            )
            return None
        self._nominal = nominal
        return proof

    def _require_a_state(self) -> None:
        nothing = np.zeros((len(self.x), 1))
        answer = self._cone_program().maximise(nothing[:, 0])
        if not answer.is_empty:
            return
        frame = self._centre.frame
        multipliers = answer.multipliers[:, None]
        size = np.abs(multipliers).T @ np.minimum(np.abs(self._extent.ends).min(axis=0), 1e6)
        if Certificate(frame, nothing, multipliers, size).high(self._extent) + answer.support < 0:
            raise self._no_state()

    def _no_state(self) -> InfeasibleError:
        caveat = ", as far as the linearised equations show" if self.obstacle else ""
        return InfeasibleError(
            f"no state fits the readings within the limits that you stated{caveat}, so there is "
            "no range",
            "look for a bad reading with find_bad_data, relax those limits, or raise confidence",
        )

    def _known_changes(self, y: Values) -> Array:
        """For each entry of y, from the limits and the readings of that very quantity."""
        quantities = y.quantities
        value = y.values(self.x)
        changes = np.outer([-1.0, 1.0], np.full(len(value), UNBOUNDED))
        plain = np.flatnonzero(~quantities.per_voltage & (quantities.terminal >= 0))
        known = self._statements.known[:, quantities.kind[plain], quantities.terminal[plain]]
        room = known * quantities.scale[plain] - value[plain]
        changes[:, plain] = np.clip(room, -UNBOUNDED, UNBOUNDED)
        return changes

    def _sizes(self, y: Values) -> Array:
        """For each entry of y, the size of which a share is rounding."""
        quantities = y.quantities
        sizes = np.abs(y.values(self.x))
        unit = np.where(quantities.kind <= Kind.Q, self._statements.usual_power, 0.01)
        sizes[: len(unit)] += quantities.scale * unit
        return sizes

    # Certificates

    def _linear_changes(self, y: Values, rows: Sparse, work: Work | None, radius: float) -> Array:
        count = _BLOCK_SHARED if self._can_share else _BLOCK_ALONE
        blocks = [rows[first : first + count] for first in range(0, rows.shape[0], count)]
        is_quick = work is None
        tasks = (delayed(self._of_block)(y, block, is_quick, radius) for block in blocks)
        work = work or Work()
        parts = [np.zeros((2, 0))]
        with progress_bar("ranges", work.progress, total=rows.shape[0]) as bar:
            for part in in_parallel(tasks, work.n_jobs):
                parts.append(part)
                bar.update(part.shape[1])
        return np.hstack(parts)

    def _of_block(self, y: Values, rows: Sparse, is_quick: bool, radius: float) -> Array:
        """The ends that the best of several certificates gives."""
        frame = self._centre.frame
        slopes = (rows @ y.linearise(self.x).matrix).toarray().T
        gain = self._nominal.gain((rows @ y.linearise(self._nominal.x).matrix).toarray().T)
        extent = with_noise(self._extent, radius)
        quick = [Certificate(frame, slopes, 0 * gain), Certificate(frame, slopes, gain)]
        lows = np.min([-one.low(extent) for one in quick], axis=0)
        most = np.append(lows, np.min([one.high(extent) for one in quick], axis=0))
        slopes = np.hstack([-slopes, slopes])
        if self._can_share and not is_quick:
            shared = Certificate(frame, slopes, self._splitting.multipliers(slopes))
            most = np.minimum(most, shared.high(self._extent))
        elif not is_quick or self.obstacle:
            most = self._by_cone_programs(y, sp.vstack([-rows, rows], "csr"), slopes, most)
        return most.reshape(2, -1) * [[-1], [1]]

    def _by_cone_programs(self, y: Values, rows: Sparse, slopes: Array, most: Array) -> Array:
        program = self._cone_program()
        most = most.copy()
        for k in np.flatnonzero(slopes.any(axis=0)):
            answer = program.maximise(slopes[:, k])
            certificate = self._certificate(slopes[:, [k]], answer)
            most[k] = min(most[k], certificate.high(self._extent)[0] + answer.support)
            if self.obstacle and answer.step is not None and np.isfinite(most[k]):
                most[k] += self._guessed_margin(
                    y, rows[[k]], slopes[:, k], answer.step, certificate
                )
        return most

    def _certificate(self, slope: Array, answer: Answer) -> Certificate:
        """A solver leaves some slope on coordinates that have no limit. The ridge takes it off."""
        frame = self._centre.frame
        certificate = Certificate(frame, slope, answer.multipliers[:, None])
        if np.isfinite(certificate.high(self._extent)[0]):
            return certificate
        leftover = certificate.leftover
        is_outward = np.isinf(np.where(leftover[:, 0] > 0, *self._extent.box[::-1]))
        mending = self._centre.gain_of_all(frame.coordinates.T @ (leftover * is_outward[:, None]))
        return Certificate(frame, slope, certificate.multipliers + mending)

    def _guessed_margin(
        self, y: Values, row: Sparse, slope: Array, step: Array, certificate: Certificate
    ) -> float:
        """The multipliers say what the equations' curvature adds to an end, to first order."""
        row_error = (row @ (y.values(self.x + step) - y.values(self.x)))[0] - slope @ step
        prices = np.append(certificate.leftover, certificate.multipliers)
        statements_error = prices @ self._centre.errors_at(step)
        margin = assumptions.CURVATURE_MARGIN * abs(row_error - statements_error)
        return margin if np.isfinite(margin) else np.inf

    def _cone_program(self) -> ConeProgram:
        drops = self.problem.variables.drops
        return ConeProgram(self._centre.frame, self._extent, drops, self._statements.cones)

    @cached_property
    def _moving(self) -> Array:
        """The coordinates that are not held at one value."""
        low, high = self._statements.power_ends(self._statements.known)
        return np.flatnonzero(np.append(low < high, np.ones(len(self.x) - len(low), bool)))

    @cached_property
    def _can_share(self) -> bool:
        """Whether many slopes can share the steps of one dense iteration."""
        height = self._centre.frame.rows.shape[0]
        is_dense = len(self._moving) >= _FEWEST_SHARED and len(self.x) * height <= _MOST_DENSE
        is_plain = self._statements.cones is None and not self.obstacle
        is_small = len(self._moving) * (len(self._moving) + height) <= _MOST_DENSE
        return is_dense and is_small and is_plain and bool(np.isfinite(self._extent.box).all())

    @cached_property
    def _splitting(self) -> Splitting:
        return Splitting(self._centre.frame, self._extent, self._moving)


def _in_the_middle(point: Linearised, *, with_readings: bool) -> Linearised:
    """An estimate often sits in a corner of the set, from where the other side is twice as far."""
    for _ in range(tolerances.MIDDLE_STEPS):
        step = point.step_to_middle(with_readings=with_readings)
        length = np.abs(step[point.statements.variables.blocks["state"]]).max(initial=0)
        if not length < assumptions.WILD_START:
            break
        point = Linearised(point.statements, point.x + step)
        if length < tolerances.MIDDLE:
            break
    return point
