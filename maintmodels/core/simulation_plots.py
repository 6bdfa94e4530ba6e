"""What simulated policies cost, and the work that they bring."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from maintmodels.core.plot_style import GREY, colour, short
from maintmodels.core.plots import Pictures

_BINS, _MOST_PARTS = 50, 40
_EVENTS = ("failures", "replacements", "occasions", "inspections", "findings", "stops")
#: The density of a policy is drawn from at most so many of its runs.
_MOST_RUNS = 20_000


def pictures(answer: Any) -> Pictures:
    if hasattr(answer, "policies"):
        return {"distributions": distributions}
    found: Pictures = {"distribution": distribution}
    if _events(answer, "period"):
        found["periods"] = periods
    if _events(answer, "part"):
        found["parts"] = parts
    return found


def distribution(simulation: Any, ax: Axes) -> None:
    values = simulation.values
    bins: Any = np.linspace(values.min(), values.max(), _BINS + 1)
    if not _is_spread(values):
        bins = values[0] + np.array([-0.002, 0.002]) * (abs(values[0]) or 1.0)
        ax.set_xlim(values[0] + 20 * (bins - values[0]))
    ax.hist(values, bins, weights=np.full(len(values), 1 / len(values)), color=colour(4))
    ax.axvline(simulation.mean, color=colour(0), label=f"mean {simulation.mean:.5g}")
    label = f"mean of the worst 5%: {simulation.tail:.5g}"
    ax.axvline(simulation.tail, color=colour(3), linestyle="--", label=label)
    ax.set(xlabel=_money(simulation), ylabel="share of the runs")
    ax.set_title(f"{short(simulation.policy)}: {simulation.runs:,} runs")
    ax.legend()


def distributions(comparison: Any, ax: Axes) -> None:
    """A row for each policy, the best on top."""
    behind = comparison.tables["policies"]["behind"]
    rows = [comparison.policies[i] for i in np.argsort(behind, kind="stable")]
    samples = [row.values[:_MOST_RUNS] for row in rows]
    if _is_spread(everything := np.concatenate(samples)):
        edges = np.linspace(everything.min(), everything.max(), 2 * _BINS + 1)
        for place, values in enumerate(samples):
            shares, _ = np.histogram(values, edges)
            half = 0.4 * shares / shares.max()
            ax.stairs(place + half, edges, baseline=place - half, fill=True, color=colour(4))
    places = range(len(rows))
    ax.plot([row.mean for row in rows], places, "o", color=colour(0), label="mean")
    tails = [row.tail for row in rows]
    ax.plot(tails, places, "|", color=colour(3), markersize=14, mew=2, label="mean of the worst 5%")
    ax.axvline(rows[0].mean, color=GREY, linestyle=":", linewidth=1)
    ax.set_yticks(places, [short(row.policy) for row in rows])
    ax.set(xlabel=_money(comparison), ylim=(len(rows) - 0.4, -0.6))
    ax.set_title(f"{rows[0].runs:,} runs of each policy, on the same random numbers")
    ax.use_sticky_edges = False
    ax.legend()


def periods(simulation: Any, ax: Axes) -> None:
    labels, events = _events(simulation, "period")
    style = ".-" if len(labels) <= 60 else "-"
    for index, (name, counts) in enumerate(events.items()):
        ax.plot(labels, counts, style, color=colour(index), label=name)
    ax.set(
        xlabel="period", ylabel="expected number", title=f"{short(simulation.policy)}: by period"
    )
    ax.set_ylim(bottom=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()


def parts(simulation: Any, ax: Axes) -> None:
    labels, events = _events(simulation, "part")
    shown = np.sort(np.argsort(-np.sum(list(events.values()), axis=0))[:_MOST_PARTS])
    height = 0.8 / len(events)
    for index, (name, counts) in enumerate(events.items()):
        places = np.arange(len(shown)) - 0.4 + (index + 0.5) * height
        ax.barh(places, np.array(counts)[shown], height, color=colour(index), label=name)
    size = "medium" if len(shown) <= _MOST_PARTS / 2 else "x-small"
    ax.set_yticks(range(len(shown)), [short(labels[i]) for i in shown], fontsize=size)
    which = "by part" if len(shown) == len(labels) else f"the {len(shown)} busiest parts"
    span = f" in {len(found[0]):,} periods" if (found := _events(simulation, "period")) else ""
    ax.set(xlabel=f"expected number{span}", ylim=(len(shown) - 0.5, -0.5))
    ax.set_title(f"{short(simulation.policy)}: {which}")
    ax.margins(x=0.35)  # room for the legend
    ax.legend()


def _events(simulation: Any, key: str) -> Any:
    """The labels and the counts of the first table that has one row for each `key`, if any."""
    for table in simulation.tables.values():
        events = {name: table[name] for name in _EVENTS if name in table}
        if events and key in table and len(set(table[key])) == len(table[key]):
            return table[key], events
    return None


def _is_spread(values: Any) -> bool:
    return bool(np.ptp(values) > 1e-9 * np.abs(values).max())


def _money(answer: Any) -> str:
    return "cost of a run" if answer.sense == "min" else "profit of a run"
