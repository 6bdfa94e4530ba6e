"""How an iterative method got to its answer."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from maintmodels.core.plot_style import GREY, colour, short
from maintmodels.core.plots import Pictures

_MOST_IN_LEGEND = 8
#: The first bounds can be very far off. The view holds this share of them, the closest.
_IN_VIEW = 0.8


def pictures(result: Any) -> Pictures:
    found: Pictures = {}
    if "weights" in result.tables:
        found["weights"] = weights
    if result.tables.get("history", {}).keys() & {"lower", "upper"}:
        found["bounds"] = bounds
    return found


def bounds(result: Any, ax: Axes) -> None:
    table, distances = result.tables["history"], []
    for key, marker in (("upper", "v"), ("lower", "^")):
        values = np.array(table.get(key, ()), dtype=float)
        if np.isfinite(values).any():
            label = f"{key} bound ({result.bounds_are})"
            ax.plot(table["iteration"], values, marker=marker, markersize=4, label=label)
            distances += np.abs(values[np.isfinite(values)] - result.value).tolist()
    ax.axhline(result.value, color=GREY, linestyle=":", label="value of the policy")
    if distances and 0 < (reach := 3 * np.quantile(distances, _IN_VIEW)) < max(distances):
        low, high = ax.get_ylim()
        ax.set_ylim(max(low, result.value - reach), min(high, result.value + reach))
    ax.set(xlabel="iteration", ylabel="cost" if result.sense == "min" else "profit")
    ax.set_title(f"Bounds on the optimum, by {result.method}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()


def weights(result: Any, ax: Axes) -> None:
    table = dict(result.tables["weights"])
    iterations = table.pop("iteration")
    if len(table) > 1:  # it dwarfs the others, and bears on no decision
        table.pop("constant", None)
    final = {name: abs(column[-1] or 0.0) for name, column in table.items()}
    named = sorted(final, key=final.__getitem__, reverse=True)[:_MOST_IN_LEGEND]
    for name in table.keys() - set(named):
        ax.plot(iterations, table[name], color=GREY, linewidth=0.5, alpha=0.5)
    lines = [ax.plot(iterations, table[n], color=colour(i))[0] for i, n in enumerate(named)]
    title = "largest weights" if len(named) < len(table) else None
    ax.legend(
        lines,
        [*map(short, named)],
        title=title,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        fontsize="small",
    )
    ax.set(
        xlabel="iteration", ylabel="weight", title=f"Weights of the features, by {result.method}"
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
