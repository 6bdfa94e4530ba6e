"""A user's own Markov renewal decision process, and the grid on which its values are held."""

import copy
import math
from collections.abc import Iterable
from itertools import product
from typing import Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import suggest
from maintmodels.core.validation import FieldError, as_numbers, brief

#: Multilinear interpolation looks at 2 ** axes points.
MAX_AXES = 8
_INTERPOLATIONS = ("linear", "nearest")


class Grid:
    """Points at which values are computed, and how they are spread over the states between.

    Each axis lists the rising knots of one entry of the state. An axis given as a `range` is
    whole numbers, such as a mode, and is never refined. Beyond its ends, the values are constant.
    For another scheme, subclass this and override `points`, `weights` and `refined`.
    """

    def __init__(
        self, *axes: ArrayLike | range, interpolation: Literal["linear", "nearest"] = "linear"
    ) -> None:
        if not 1 <= len(axes) <= MAX_AXES:
            raise FieldError("axes", f"give 1 to {MAX_AXES} lists of knots, not {len(axes)}.")
        if not isinstance(interpolation, str) or interpolation not in _INTERPOLATIONS:
            problem = f"must be 'linear' or 'nearest', not {brief(interpolation)}."
            raise FieldError("interpolation", problem)
        self.interpolation = interpolation
        self.axes = tuple(as_numbers(f"axes[{i}]", axis).copy() for i, axis in enumerate(axes))
        self.is_whole = tuple(isinstance(axis, range) for axis in axes)
        for i, axis in enumerate(self.axes):
            is_list = axis.ndim == 1 and axis.size and np.isfinite(axis).all()
            if not is_list or (np.diff(axis) <= 0).any():
                raise FieldError(f"axes[{i}]", "must be a list of finite numbers that rise.")

    def __repr__(self) -> str:
        return f"Grid({' x '.join(str(len(axis)) for axis in self.axes)}, {self.interpolation})"

    def points(self) -> Floats:
        """An array [point, axis]."""
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(-1, len(self.axes))

    def weights(self, states: Floats) -> sparse.csr_array:
        """A matrix [state, point] that turns the points' values into those of the states' rows."""
        sides = []
        for axis, entries, is_whole in zip(self.axes, states.T, self.is_whole, strict=True):
            place = np.interp(entries, axis, np.arange(len(axis)))
            if is_whole or self.interpolation == "nearest":
                sides.append([(np.rint(place).astype(int), np.ones(len(place)))])
            else:
                below, share = place.astype(int), place % 1
                sides.append([(below, 1 - share), (below + (share > 0), share)])
        corners, shape = list(product(*sides)), [len(axis) for axis in self.axes]
        columns = [np.ravel_multi_index([index for index, _ in c], shape) for c in corners]
        shares = [math.prod(share for _, share in corner) for corner in corners]
        rows = np.tile(np.arange(len(states)), len(corners))
        listed = np.concatenate(shares), (rows, np.concatenate(columns))
        return sparse.csr_array(listed, (len(states), math.prod(shape)))

    def refined(self) -> Self:
        """A grid with a knot more between each two."""
        finer = copy.copy(self)
        finer.axes = tuple(
            axis if is_whole else np.union1d(axis, (axis[1:] + axis[:-1]) / 2)
            for axis, is_whole in zip(self.axes, self.is_whole, strict=True)
        )
        return finer

    def as_state(self, point: list[float]) -> Any:
        """As the user's functions take it: a tuple, or with one axis a number."""
        entries = (int(x) if whole else x for x, whole in zip(point, self.is_whole, strict=True))
        return tuple(entries) if len(point) > 1 else next(entries)

    def is_outside(self, states: Floats) -> Any:
        """Which states are beyond an axis's ends, or between the whole numbers of one."""
        outside = np.zeros(len(states), dtype=bool)
        for axis, entries, is_whole in zip(self.axes, states.T, self.is_whole, strict=True):
            slack = 1e-9 * (axis[-1] - axis[0])
            beyond = (entries < axis[0] - slack) | (entries > axis[-1] + slack)
            outside |= ~np.isin(entries, axis) if is_whole else beyond
        return outside


class RenewalProcess:
    """States of a few numbers, and stages that last a random time. It minimises discounted cost.

    Give the members below as keys, or subclass this and define them. Attributes:

    - `grid`: the first `Grid`; `start`: the state whose value is asked for.
    - `discount_rate`, unless you define `discount`.
    - `monotone`: you vouch that the values, and what a Bellman step makes of any such values, never
      fall or never rise along each axis. The errors of interpolation can then be guaranteed.
    - For proven bounds, what holds in all states, and not only at a grid's points. Either the
      process contracts, and no stage has an expected discount factor above `max_discount` < 1.
      Or it contracts locally: a stage with the factor a costs at least `least_cost` +
      `least_cost_slope` a, and some policy's stages cost at most `fallback_cost`, with factors of
      at most `fallback_discount` < 1. Where neither is stated, they are read from the grid.
    """

    kind_name: ClassVar[str] = "renewal"

    grid: Grid
    start: Any
    discount_rate: float | None = None
    monotone: bool = False
    max_discount: float | None = None
    least_cost: float | None = None
    least_cost_slope: float = 0.0
    fallback_cost: float | None = None
    fallback_discount: float | None = None

    def __init__(self, **members: Any) -> None:
        functions = ("actions", "cost", "outcomes", "discount")
        known = [key for key in (*RenewalProcess.__annotations__, *functions) if key != "kind_name"]
        for key, member in members.items():
            if key not in known:
                raise FieldError(key, f"unknown key. {suggest(key, known)}")
            if key in functions and not callable(member):
                raise FieldError(key, f"must be a function, not {brief(member)}.")
        self.__dict__.update(members)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({getattr(self, 'grid', 'no grid')})"

    def actions(self, state: Any) -> Iterable[Any]:
        """The actions to choose from: any values that can be keys of a dict."""
        raise FieldError("actions", "is missing. Give a function of the state.")

    def cost(self, state: Any, action: Any) -> float:
        """The expected cost of the stage, discounted to its start."""
        raise FieldError("cost", "is missing. Give a function of the state and the action.")

    def outcomes(self, state: Any, action: Any) -> Iterable[tuple[float, float, Any]]:
        """Triples of probability, duration and next state; for a density, a quadrature's."""
        raise FieldError("outcomes", "is missing. Give a function of the state and the action.")

    def discount(self, state: Any, action: Any, duration: float, following: Any) -> float:
        """What the costs after an outcome weigh at the start of the stage, from 0 to 1."""
        if self.discount_rate is None:
            raise FieldError("discount_rate", "is missing. Give it, or a function `discount`.")
        return math.exp(-self.discount_rate * duration)
