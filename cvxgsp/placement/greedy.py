"""Greedy selection, and polishing by swaps."""

from __future__ import annotations

import numpy as np

from cvxgsp._progress import progress_bar
from cvxgsp.placement.criteria import Selection, value_of
from cvxgsp.placement.design import Design
from cvxgsp.placement.tracking import select

_TIE = 1e-9  # relative; smaller differences are rounding, and the first bus wins
_WORTH_A_SWAP = 1e-7
_REFRESH_AT = 0.01  # of the criterion, since the covariance was last computed afresh


def greedy(design: Design, criterion: str, budget: float, progress: bool) -> Selection:
    """Add the best site until the budget is spent.

    With unequal costs, the best site for its price and the best outright can each be far off,
    so both are tried.
    """
    empty = select(design, criterion, [])
    rules = (False, True) if np.ptp(design.costs) and criterion != "crb" else (False,)
    return min((fill(empty, budget, rule, progress) for rule in rules), key=value_of)


def fill(
    selection: Selection, budget: float, per_cost: bool = True, progress: bool = False
) -> Selection:
    """Add sites, the best first, while any is affordable."""
    design, start = selection.design, selection
    fresh = selection.value("a-optimal")
    with progress_bar("greedy", progress, total=round(budget)) as bar:
        while (allowed := design.affordable(selection.sites, budget)).any():
            values = selection.values_with_one_more(allowed)
            if per_cost and np.ptp(design.costs):
                values = (values - selection.value()) / design.costs
            site = _best(values, allowed)
            selection = selection.adding(site)
            bar.update(design.costs[site])
            if selection.value("a-optimal") < _REFRESH_AT * fresh:
                selection = selection.recomputed()
                fresh = selection.value("a-optimal")
    return selection if selection is start else selection.recomputed()


def polish(selection: Selection, budget: float, progress: bool) -> Selection:
    """Swap one site for others until no swap helps."""
    design, value = selection.design, selection.value()
    unchanged = position = 0
    with progress_bar("swaps tried", progress) as bar:
        while unchanged < len(selection.sites):
            site = selection.sites[position % len(selection.sites)]
            rest = selection.without(site)
            allowed = design.affordable(rest.sites, budget)
            allowed[site] = False
            unchanged, position = unchanged + 1, position + 1
            bar.update()
            if not allowed.any():
                continue
            for trial in _replacements(rest, allowed, budget, value):
                # Updates only propose. A swap is kept on its exact value.
                trial = trial.recomputed()
                if trial.value() < value * (1 - _WORTH_A_SWAP):
                    selection, value, unchanged, position = trial, trial.value(), 0, position - 1
                    break
    return selection


def _replacements(
    rest: Selection, allowed: np.ndarray, budget: float, to_beat: float
) -> list[Selection]:
    """Promising ways to spend what a removal has freed."""
    design, values = rest.design, rest.values_with_one_more(allowed)
    best = _best(values, allowed)
    if not np.ptp(design.costs):
        return [rest.adding(best)] if values[best] < to_beat * (1 - _WORTH_A_SWAP) else []
    firsts = dict.fromkeys([best, _best((values - rest.value()) / design.costs, allowed)])
    trials = (fill(rest.adding(first), budget) for first in firsts)
    return sorted((trial for trial in trials if trial.value() < to_beat), key=value_of)


def _best(values: np.ndarray, allowed: np.ndarray) -> int:
    lowest = values[allowed].min()
    return int(np.flatnonzero(allowed & (values <= lowest + _TIE * abs(lowest)))[0])
