"""Pictures of a schedule of stops."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from maintmodels.core.plot_style import GREY, colour, with_unit
from maintmodels.core.plots import Pictures
from maintmodels.interval.dynamics import Schedule

_POINTS, _PANELS = 80, 24


def pictures(result: Any) -> Pictures:
    return {"profit": profit}


def profit(result: Any, ax: Axes) -> None:
    """Profit against interval, for the chosen multiples and for others of the last component."""
    dynamics = result.policy.dynamics
    best, multiples = result.policy.schedule
    middle = best if 1e-6 * dynamics.reach < best < math.inf else dynamics.reach / 12
    intervals = np.union1d(np.linspace(0, 3 * middle, _POINTS + 1)[1:], [min(best, middle)])
    chosen = multiples if best < math.inf else (1,) * len(multiples)
    last = result.model.components[-1].name
    highest = []
    for i, choice in enumerate(_choices(chosen)):
        values = np.array(
            [dynamics.value(Schedule(x, choice), _PANELS) for x in intervals.tolist()]
        )
        how_often = {0: "never", 1: "at every stop"}.get(choice[-1], f"every {choice[-1]} stops")
        label = f"Replace {last} {how_often}"
        ax.plot(intervals, values, label=label, color=colour(i), linewidth=1 if i else 2.2)
        highest.append(values if not i else values.max(keepdims=True))
    never = result.details["value_if_never_stopped"]
    ax.axhline(never, color=GREY, linestyle="--", linewidth=1, label="Never stop")
    if best < math.inf:
        ax.plot(best, result.value, "o", color=colour(0), label=f"Interval {best:.5g}")

    # Very short intervals lose so much that they would flatten the rest.
    shown = np.concatenate([highest[0][_POINTS // 8 :], *highest[1:], [never, result.value]])
    low, high = shown[np.isfinite(shown)].min(), shown.max()
    margin = 0.08 * (high - low) or 0.1 * abs(high) or 1.0
    ax.set(xlim=(0, intervals[-1]), ylim=(low - margin, high + margin), ylabel="Expected profit")
    ax.set_xlabel(with_unit("Running time between stops", result.model))
    ax.legend(frameon=False)


def _choices(multiples: tuple[int, ...]) -> list[tuple[int, ...]]:
    if len(multiples) == 1 or not (before := multiples[-2]):
        return [multiples]
    ratio = multiples[-1] // before
    ratios = dict.fromkeys([ratio, 1, max(ratio // 2, 2), max(2 * ratio, 4)])
    return [(*multiples[:-1], before * other) for other in ratios]
