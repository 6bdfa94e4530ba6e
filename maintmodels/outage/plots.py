"""Pictures of a plan of outages."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from maintmodels.core.plot_style import GREY, PALE, colour, short, with_unit
from maintmodels.core.plots import Pictures

_MOST_NAMES = 25


def pictures(result: Any) -> Pictures:
    return {"timeline": timeline, "survival": survival}


def timeline(result: Any, ax: Axes) -> None:
    """A row of outages for each part, over the price curve and with the probability of survival."""
    dynamics, outages = result.policy.dynamics, result.policy.outages
    names, step = dynamics.names, result.model.step
    marks = [(k * step, names.index(name)) for k, scope in outages.items() for name in scope]
    handles = [_prices(dynamics, ax), *_survival_beside(result, ax)]
    if result.model.downtime_price == "covered":
        handles.append(_downtime(result, ax))
    size = 8 if max(len(outages), 3 * len(names)) < 40 else 4
    handles += ax.plot(*np.reshape(marks, (-1, 2)).T, "o", color=colour(0), ms=size, label="Plan")
    standard = result.tables["fixed_interval"]["time"]
    ticks: dict[str, Any] = {
        "color": colour(3),
        "transform": ax.get_xaxis_transform(),
        "clip_on": False,
        "in_layout": False,
    }
    handles += ax.plot(standard, [1] * len(standard), "v", ms=size, label="Fixed interval", **ticks)

    rows = range(0, len(names), math.ceil(len(names) / _MOST_NAMES))
    ax.set_yticks(rows, [short(names[i]) for i in rows])
    ax.grid(axis="y", color=GREY, linewidth=0.4, linestyle=":")
    # The parts take the upper three fifths, and the prices the rest.
    ax.set(xlim=(0, dynamics.horizon * step), ylim=(len(names) / 0.6 - 0.5, -0.7))
    ax.set_xlabel(with_unit("Time", result.model))
    ax.legend(
        handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1.02), ncols=2, frameon=False
    )


def survival(result: Any, ax: Axes) -> None:
    """The probability of no failure so far, with the plan and with no outage."""
    dynamics, curve = result.policy.dynamics, result.tables["survival"]
    ax.plot(curve["time"], curve["survival"], label="Plan")
    ax.plot(curve["time"], dynamics.survival({})[curve["period"]], "--", label="No outage")
    ax.set(xlabel=with_unit("Time", result.model), ylabel="Probability of survival")
    ax.legend(frameon=False)


def _prices(dynamics: Any, ax: Axes) -> Any:
    """As a backdrop with no axis of its own; the legend gives its range."""
    rates = np.append(dynamics.revenue_rate, dynamics.revenue_rate[-1])
    low, high = rates.min(), rates.max()
    floor = min(low, 0.0)
    scale = 0.33 / (max(high, 0.0) - floor or 1.0)
    span = f"{low:.3g} to {high:.3g}" if high > low else f"{low:.3g}"
    return ax.fill_between(
        np.arange(len(rates)) * dynamics.model.step,
        (rates - floor) * scale,
        -floor * scale,
        step="post",
        facecolor=PALE,
        edgecolor=GREY,
        linewidth=0.6,
        transform=ax.get_xaxis_transform(),
        label=f"Revenue rate, {span}",
    )


def _downtime(result: Any, ax: Axes) -> Any:
    """A band over the prices that each outage covers."""
    outages = result.tables["outages"]
    return ax.broken_barh(
        list(zip(outages["time"], outages["downtime"], strict=True)),
        (0, 1),
        color=colour(0),
        alpha=0.2,
        linewidth=0,
        transform=ax.get_xaxis_transform(),
        label="Downtime",
    )


def _survival_beside(result: Any, ax: Axes) -> list[Any]:
    curve, right = result.tables["survival"], ax.twinx()
    right.set_ylabel("Probability of survival")
    right.ticklabel_format(axis="y", useOffset=False)
    return right.plot(curve["time"], curve["survival"], color=colour(2), label="Survival")
