"""A fitted life against its records."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator

from maintmodels.core.arrays import Floats
from maintmodels.core.plot_style import colour, short
from maintmodels.core.plots import Pictures
from maintmodels.reliability.fitting import Fit

_MOST_IN_LEGEND = 12
_PROBABILITIES = (1e-6, 1e-5, 1e-4, 0.001, 0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.632, 0.9, 0.99)


class Groups(dict[str, Fit]):
    """Fits by the name of their group, to be drawn together."""

    def plot_modules(self) -> tuple[str, ...]:
        return ("reliability.plots",)


def pictures(answer: Any) -> Pictures:
    return {"survival": survival, "probability": probability}


def survival(answer: Any, ax: Axes) -> None:
    """The Kaplan-Meier steps with their limits, and the fitted curve."""
    fits = _fits(answer)
    for i, (name, fit) in enumerate(fits.items()):
        table = fit.tables["kaplan_meier"]
        ages = [fit.observed_ages[0], *table["age"], fit.observed_ages[1]]
        steps, lower, upper = (
            np.array([1.0, *table[key], table[key][-1]], dtype=float)
            for key in ("survival", "lower", "upper")
        )
        records = None if name else f"Kaplan-Meier, with {100 * fit.confidence:g}% limits"
        ax.fill_between(ages, lower, upper, step="post", color=colour(i), alpha=0.15, linewidth=0)
        ax.step(ages, steps, where="post", color=colour(i), linewidth=1, label=records)
        grid = np.linspace(*fit.observed_ages, 400)
        ax.plot(grid, np.exp(_log_survival(fit, grid)), **_fitted_style(i, name, fit))
    starts = {fit.observed_ages[0] for fit in fits.values()}
    since = f"from the age {min(starts):g}" if len(starts) == 1 else "from the first entry"
    ax.set_ylabel(f"Share that survives, {since}" if any(starts) else "Share that survives")
    _finish(ax, fits)


def probability(answer: Any, ax: Axes) -> None:
    """On Weibull paper, where a Weibull life that is observed from new is a straight line."""
    fits = _fits(answer)
    for i, (name, fit) in enumerate(fits.items()):
        table = fit.tables["kaplan_meier"]
        after = np.array(table["survival"])
        middle = (after + np.append(1.0, after[:-1])) / 2  # of each step, so the last is not 0
        ages, hazards = np.array(table["age"])[middle > 0], -np.log(middle[middle > 0])
        records = None if name else "Records (Kaplan-Meier)"
        ax.loglog(ages, hazards, "o", color=colour(i), markersize=3.5, label=records)
        grid = np.geomspace(ages[0], fit.observed_ages[1], 200)
        ax.loglog(grid, -_log_survival(fit, grid), **_fitted_style(i, name, fit))
    low, high = ax.get_ylim()
    ax.set_yticks([h for h in -np.log1p(-np.array(_PROBABILITIES)) if low <= h <= high])
    ax.set_yticks([], minor=True)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda h, _: f"{-100 * np.expm1(-h):.3g}%"))
    young, old = ax.get_xlim()
    if old < 1000 * young:  # too few powers of ten to read the axis by
        ax.xaxis.set_major_locator(
            MaxNLocator(6) if old < 6 * young else LogLocator(subs=(1, 2, 5))
        )
    ax.set_xticks([], minor=True)
    ax.xaxis.set_major_formatter(FuncFormatter(lambda age, _: f"{age:g}"))
    ax.set_ylabel("Share that has failed")
    ax.grid(alpha=0.3)
    _finish(ax, fits)


def _fits(answer: Any) -> dict[str, Fit]:
    return answer if isinstance(answer, Groups) else {"": answer}


def _log_survival(fit: Fit, ages: Floats) -> Floats:
    return fit.life.log_survival(ages) - fit.life.log_survival(fit.observed_ages[0])


def _fitted_style(i: int, name: str, fit: Fit) -> dict[str, Any]:
    table = fit.life.model_dump()
    words = ", ".join(f"{key} {table[key]:.5g}" for key in fit.intervals)
    label = f"{table['type'].capitalize()}: {words}"
    if name:  # the space keeps a name that starts with an underscore in the legend
        return {"color": colour(i), "linestyle": "--", "label": f" {short(name)} ({label})"}
    return {"color": colour(3), "label": label}


def _finish(ax: Axes, fits: dict[str, Fit]) -> None:
    failures, units = (sum(getattr(f, key) for f in fits.values()) for key in ("failures", "units"))
    ax.set_title(f"{failures:,} of {units:,} failed")
    ax.set_xlabel("Age")
    if len(fits) <= _MOST_IN_LEGEND:
        ax.legend(fontsize="small")
