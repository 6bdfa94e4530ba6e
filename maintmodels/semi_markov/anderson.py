"""Anderson acceleration of the steps of value iteration between two measurements of the errors.

Let F be the step, and r = F(x) - x its residual. From the last few steps, find the weights w that
minimise |r - sum of w_i (r_i+1 - r_i)|, and go on from F(x) - sum of w_i (F(x_i+1) - F(x_i)).
That can't spoil the bounds, which hold for any values.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.timer import Timer

#: Earlier steps that the extrapolation draws on.
_MEMORY = 8
#: After an extrapolation that lets the residual grow by this factor, a plain step is taken instead.
_OVERSHOOT = 1.5


@dataclass
class FixedPointIteration:
    is_accelerated: bool
    #: The steps of value iteration so far, and how many of them began at extrapolated values.
    sweeps: int = 0
    anderson_sweeps: int = 0

    @property
    def details(self) -> dict[str, int]:
        return {"sweeps": self.sweeps, "anderson_sweeps": self.anderson_sweeps}

    def run(
        self,
        step: Callable[[Floats], Floats],
        values: Floats,
        enough: float,
        most: int,
        timer: Timer,
    ) -> tuple[Floats, float]:
        """Values that `step` changes by at most `enough`, or the best in `most`; and the change."""
        memory = min(_MEMORY, len(values) - 1) if self.is_accelerated else 0
        best, least, before = values, np.inf, np.inf
        results: list[Floats] = []
        residuals: list[Floats] = []
        for _ in range(most):
            is_extrapolated = len(results) > 1
            after = step(values)
            self.sweeps += 1
            if is_extrapolated:
                self.anderson_sweeps += 1
            residual = after - values
            if (size := float(np.abs(residual).max())) <= least or not self.is_accelerated:
                best, least = after, size
            if size <= enough or timer.expired:
                break
            norm = float(np.linalg.norm(residual))
            if is_extrapolated and not norm < _OVERSHOOT * before:
                values, results, residuals = results[-1], [], []
                continue
            results = [*results, after][-memory - 1 :]
            residuals = [*residuals, residual][-memory - 1 :]
            values, before = after, norm
            if len(results) > 1:
                weights = np.linalg.lstsq(np.diff(residuals, axis=0).T, residual, rcond=1e-10)[0]
                values = after - weights @ np.diff(results, axis=0)
        return best, least
