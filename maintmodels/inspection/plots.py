"""The inspection calendar: the work planned, and the risks on the way."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from maintmodels.core.plot_style import GREY, colour, short
from maintmodels.core.plots import Pictures

_MARKS = {"inspect": "o", "replace": "s"}
#: Parts in one picture.
_MOST_PARTS = 8
_LINES = {
    "finding_chance": ("--", "an inspection would find a crack"),
    "failure_chance": ("-", "fails in the period"),
}


def pictures(answer: Any) -> Pictures:
    return {"calendar": calendar} if "calendar" in getattr(answer, "tables", ()) else {}


def calendar(result: Any, ax: Axes, part: str | None = None) -> None:
    """As long as nothing fails and nothing is found. The work stands in rows above the risks."""
    table = {key: np.array(column) for key, column in result.tables["calendar"].items()}
    names = result.model.in_model_order(result.model.position_of if part is None else part)
    title = "As long as nothing fails and nothing is found"
    if len(names) > _MOST_PARTS:
        names, title = names[:_MOST_PARTS], f"{title}: {_MOST_PARTS} of {len(names):,} parts"
    top = 1.1 * max(table[key][np.isin(table["part"], names)].max() for key in _LINES) or 1.0
    for row, name in enumerate(names):
        own = {key: column[table["part"] == name] for key, column in table.items()}
        shade, height = colour(result.model.position_of[name]), top * (1 + 0.1 * (len(names) - row))
        for key, (style, _) in _LINES.items():
            alone = "." if len(own["period"]) == 1 else None
            ax.plot(own["period"], own[key], linestyle=style, marker=alone, color=shade)
        ax.axhline(height, color=shade, linewidth=0.5)
        ax.annotate(
            short(name),
            (0.005, height),
            (0, 3),
            ax.get_yaxis_transform(),
            "offset points",
            size="small",
        )
        for action, mark in _MARKS.items():
            dates = own["period"][own["action"] == action]
            ax.plot(dates, np.full(len(dates), height), mark, color=shade)
    ticks = np.array(MaxNLocator(5).tick_values(0, top))
    ax.set(
        title=title,
        xlabel="Period",
        ylabel="Probability",
        yticks=ticks[(ticks >= 0) & (ticks <= min(top, 1))],
        ylim=(-0.02 * top, top * (1.1 + 0.1 * len(names))),
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    keys = [Line2D([], [], color=GREY, ls="", marker=m, label=text) for text, m in _MARKS.items()]
    keys += [Line2D([], [], color=GREY, ls=style, label=text) for style, text in _LINES.values()]
    ax.legend(
        handles=keys,
        loc="upper center",
        bbox_to_anchor=(0.5, -0.14),
        ncols=4,
        frameon=False,
        fontsize="small",
    )
