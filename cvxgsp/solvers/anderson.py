"""Anderson acceleration, for iterations x ← x + step(x) that converge slowly or oscillate."""

from __future__ import annotations

from collections import deque

import numpy as np

from cvxgsp._arrays import Array


class Anderson:
    """Remembers recent points and steps, and proposes the mix whose step would be shortest."""

    def __init__(self, memory: int) -> None:
        self._steps: deque[Array] = deque(maxlen=memory + 1)
        self._targets: deque[Array] = deque(maxlen=memory + 1)

    def record(self, step: Array, target: Array) -> None:
        """Note that a step led to `target`, which may carry more entries than the step."""
        self._steps.append(step.ravel())
        self._targets.append(target)

    def forget(self) -> None:
        self._steps.clear()
        self._targets.clear()

    def propose(self) -> Array:
        latest = self._targets[-1]
        if len(self._steps) == 1:
            return latest
        changes = np.diff(self._steps, axis=0)
        sizes = np.linalg.norm(changes, axis=1) + 1e-300
        mix = np.linalg.lstsq(changes.T / sizes, self._steps[-1], rcond=1e-8)[0] / sizes
        return latest - np.tensordot(mix, np.diff(self._targets, axis=0), axes=1)
