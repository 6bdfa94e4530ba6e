"""The policy of a group: what to replace at a stop, and how long to run after it."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from maintmodels.core.arrays import Floats
from maintmodels.core.plot_style import COLOUR_MAP, GREY, PALE, colour, short, with_unit
from maintmodels.core.plots import Pictures
from maintmodels.core.validation import FieldError, checked, non_negative, positive
from maintmodels.group.policy import AgeRule
from maintmodels.reliability.hazard import inverse_cumulative_hazard

_CELLS = 240
#: Ages are shown up to one that few parts reach: exp(-3) of them.
_OLD = 3.0
_WAIT = "time to the next planned stop"


def pictures(result: Any) -> Pictures:
    process = result.policy.process
    if process.parts == 1:
        return {"cost": cost}
    return {"policy": line} if process.parts == 2 else {"policy": regions, "next-stop": next_stop}


def cost(result: Any, ax: Axes) -> None:
    """The cost of one part, against the age at which it is replaced."""
    process, best = result.policy.process, result.policy.wait_when_new
    top = inverse_cumulative_hazard(process.life, 0.0, _OLD)
    if best <= 2 * top:
        top = min(3 * best, max(top, 1.2 * best))
    limits = np.linspace(0, 1, 61)[1:] * top
    costs = [AgeRule(process, limit).start_value() for limit in limits.tolist()]
    ax.plot(limits, costs, label="replace at this age, or on failure")
    if (never := AgeRule(process, math.inf).start_value()) < 4 * result.value:
        ax.axhline(never, color=GREY, linestyle="--", label="run to failure")
    if best <= limits[-1]:
        ax.plot(best, result.value, "o", color=colour(3), label=f"best: {best:.5g}")
    highest = max(min(never, 4 * result.value) * 1.15, 1.5 * result.value)
    ax.set(
        xlim=(0, limits[-1]),
        ylim=(0, highest or 1.0),
        xlabel=_age_label(f"age of {_noun(result)} at replacement", result.model),
        ylabel="expected discounted cost" if process.rate else "cost per unit of time",
        title="The cost of replacing at each age",
    )
    ax.legend(loc="lower right")


def line(result: Any, ax: Axes, max_age: float | None = None) -> None:
    """For two parts: the time to the next planned stop, against the other part's age."""
    ages = _ages(result, max_age, 0.0)
    counts, waits = _at_stops(result, ages[:, None])
    for count, name in ((1, "keep it"), (2, "replace it too")):
        if (is_taken := counts == count).any():
            band = ax.fill_between(
                ages, 0, 1, is_taken.tolist(), transform=ax.get_xaxis_transform()
            )
            band.set(color=colour(count - 1), alpha=0.35, linewidth=0, label=name)
    if np.isfinite(waits).any():
        ax.plot(ages, np.where(np.isfinite(waits), waits, np.nan), "k.", markersize=3)
    else:
        ax.text(0.5, 0.5, "no stop is ever planned", ha="center", transform=ax.transAxes)
        ax.set_yticks([])
    ax.set(
        xlim=(0, ages[-1]),
        ylim=(0, 1.1 * waits.max(where=np.isfinite(waits), initial=0.0) or 1.0),
        xlabel=_age_label(f"age of the other {_noun(result)}", result.model),
        ylabel=with_unit(_WAIT, result.model),
        title=f"At a stop for one {_noun(result)}",
    )
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))


def regions(result: Any, ax: Axes, max_age: float | None = None, rest: float = 0.0) -> None:
    """How many parts to replace at a stop. Beyond three parts, the others have the age `rest`."""
    ages, counts, _ = _plane(result, ax, max_age, rest)
    parts = result.policy.process.parts
    colours = ListedColormap([colour(i) for i in range(parts)])
    ax.pcolormesh(ages, ages, counts, cmap=colours, vmin=0.5, vmax=parts + 0.5, rasterized=True)
    keys = [Patch(color=colour(n - 1), label=str(n)) for n in np.unique(counts).tolist()]
    ax.legend(handles=keys, title="parts to replace", loc="upper left", bbox_to_anchor=(1, 1))


def next_stop(result: Any, ax: Axes, max_age: float | None = None, rest: float = 0.0) -> None:
    """The time from a stop to the next planned one; pale where there is none."""
    ages, _, waits = _plane(result, ax, max_age, rest)
    ax.set_facecolor(PALE)
    if np.isfinite(waits).any():
        mesh = ax.pcolormesh(ages, ages, waits, cmap=COLOUR_MAP, rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label=with_unit(_WAIT, result.model))
    else:
        ax.text(0.5, 0.5, "no stop is ever planned", ha="center", transform=ax.transAxes)


def _plane(result: Any, ax: Axes, max_age: float | None, rest: float) -> tuple[Floats, Any, Floats]:
    model, noun = result.model, _noun(result)
    rest = checked("rest", non_negative, rest)
    if (more := len(model.parts) - 3) == 0 and rest:
        raise FieldError("rest", "has no meaning for three parts, which are all in the picture.")
    ages = _ages(result, max_age, rest)
    pairs = np.stack(np.meshgrid(ages, ages), -1).reshape(-1, 2)
    counts, waits = _at_stops(result, pairs, rest)
    further = f", with {more} more of age {rest:g}" if more else ""
    ax.set(
        xlabel=_age_label(f"age of a second {noun}", model),
        ylabel=_age_label(f"age of a third {noun}", model),
        title=f"At a stop for one {noun}{further}",
        aspect="equal",
    )
    return ages, counts.reshape(_CELLS, _CELLS), waits.reshape(_CELLS, _CELLS)


def _ages(result: Any, max_age: float | None, rest: float) -> Floats:
    """The middles of cells, up to somewhat past the oldest part that is ever kept."""
    process = result.policy.process
    if max_age is None:
        old = inverse_cumulative_hazard(process.life, 0.0, _OLD)
        tried = min(old, 2 * result.policy.wait_when_new) * np.linspace(0, 1, _CELLS)
        is_kept = _at_stops(result, tried[:, None], rest)[0] == 1
        max_age = min(2 * tried[is_kept].max(initial=0.0), old) or tried[-1]
    return checked("max_age", positive, max_age) * (np.arange(_CELLS) + 0.5) / _CELLS


def _at_stops(result: Any, others: Floats, rest: float = 0.0) -> tuple[Any, Floats]:
    """One part has failed, some have the ages in a row of `others`, and the `rest` have one age."""
    ages = np.full((len(others), len(result.model.parts)), rest)
    ages[:, 0] = np.inf
    ages[:, 1 : 1 + others.shape[1]] = others
    replaced, waits = result.policy.decide_at_stops(ages)
    return replaced.sum(axis=1), waits / result.policy.process.usage


def _noun(result: Any) -> str:
    components = result.model.components
    return short(components[0].name) if len(components) == 1 else "part"


def _age_label(text: str, model: Any) -> str:
    return with_unit(text, model) if model.common("usage_rate") == 1 else f"{text} (life units)"
