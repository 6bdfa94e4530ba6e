"""A replacement policy, and its cost to go, over the states of two parts."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from maintmodels.core.plot_style import COLOUR_MAP, COLOURS, PALE, short
from maintmodels.core.plots import Pictures
from maintmodels.replacement.exact.policy import ReplacementPolicy, as_rows
from maintmodels.replacement.exact.values import with_costs_to_go
from maintmodels.replacement.plot_slices import Side, Slice
from maintmodels.replacement.situation import period_costs, read_state
from maintmodels.system.components import FAILED

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 8


def pictures(result: Any) -> Pictures:
    if isinstance(result.policy, ReplacementPolicy):
        return {"policy": policy, "value": value}
    return {"policy": policy}


def policy(
    result: Any,
    ax: "Axes",
    parts: Sequence[str] | None = None,
    period: int | None = None,
    state: Mapping[str, Any] | None = None,
) -> None:
    """Which of the two `parts` are replaced, while the others stand as in `state`, or are young."""
    cut = Slice(result.model, result.policy, parts, period, state)

    def code(state: Any, period: int) -> int:
        chosen = next(iter(result.policy.chances(state, period)))
        return sum(1 << i for i, name in enumerate(cut.names) if name in chosen)

    codes = cut.table(code)
    labels = [f"keep {'both' if len(cut.names) == 2 else short(cut.names[0])}"]
    labels += [*(f"replace {short(name)}" for name in cut.names), "replace both"]
    colours = [PALE, *COLOURS[:3]]
    ax.pcolormesh(codes, cmap=ListedColormap(colours), vmin=-0.5, vmax=3.5)
    patches = [Patch(color=colours[i], label=labels[i]) for i in range(4) if (codes == i).any()]
    if np.isnan(codes).any():
        patches.append(Patch(facecolor="white", edgecolor=PALE, label="can't occur"))
    ax.legend(handles=patches, loc="upper left", bbox_to_anchor=(1, 1))
    _label(ax, cut, "What to replace")


def value(
    result: Any,
    ax: "Axes",
    parts: Sequence[str] | None = None,
    period: int | None = None,
    state: Mapping[str, Any] | None = None,
) -> None:
    """The optimal cost from `period` on; for a long-run average, over that of the best state."""
    model = result.model
    period = Slice.period_for(model, period)
    best = with_costs_to_go(result, period)
    cut = Slice(model, best, parts, period, state, by_period=False)
    costs = cut.table(partial(_least_cost, best))
    what = "cost to go"
    if model.is_average:
        costs, what = costs - np.nanmin(costs), "extra cost to go"
    if len(cut.names) == 1:
        ax.plot(np.arange(costs.shape[1]) + 0.5, costs[0], marker=".")
        _label(ax, cut, "The cost to go")
        ax.set_ylabel(what)
    else:
        ax.figure.colorbar(ax.pcolormesh(costs, cmap=COLOUR_MAP), ax=ax, label=what)
        _label(ax, cut, "The cost to go")


def _least_cost(best: ReplacementPolicy, state: Any, period: int) -> float:
    """Not by `cost_to_go`, which under a long-run average gives 0 for each state's best set."""
    model, chosen = best._model, as_rows(best._model, list(best.chances(state, period))[:1])
    cost = period_costs(model, read_state(model, state), period, chosen)
    entries = best._entries(state, period, with_onward=True)
    return float((cost + sum(entry.onward(chosen) for entry in entries))[0])


def _label(ax: "Axes", cut: Slice, title: str) -> None:
    _mark(ax.xaxis, cut.across)
    if cut.up is not None:
        _mark(ax.yaxis, cut.up)
    elif not ax.lines:
        ax.set_yticks([])
    ax.set_title(f"{title}{cut.caption}", wrap=True, size="medium")


def _mark(axis: Any, side: Side) -> None:
    """A failed part comes after the oldest one, and always has a tick."""
    count = len(side.values) - (FAILED in side.values)
    stride = -(-count // _MOST_TICKS) or 1
    if FAILED in side.values:
        ticks = [*range(0, count - stride // 2 - (stride > 1), stride), count]
    else:
        ticks = list(range(0, count, stride))
    texts = [v if isinstance(v := side.values[i], str) else f"{v:.5g}" for i in ticks]
    axis.set_ticks(np.array(ticks) + 0.5, texts)
    axis.set_label_text(side.label)
