"""A life fitted to failure records, with its confidence intervals and goodness of fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np

from maintmodels.core.reports import Report
from maintmodels.core.summaries import Rows, Section, label
from maintmodels.reliability.likelihood import (
    FAMILIES,
    DegenerateError,
    Estimate,
    estimate,
    log_likelihood,
)
from maintmodels.reliability.lives import Life
from maintmodels.reliability.records import Records, kaplan_meier

#: In place of a family: the one with the least AIC.
BEST = "best"
MAX_CURVE_ROWS = 1000
_FEW_FAILURES = 10


@dataclass(frozen=True, kw_only=True)
class Fit(Report):
    """It may stand wherever a life does. Its first table is the Kaplan-Meier curve."""

    life: Life
    #: The confidence interval of each parameter.
    intervals: dict[str, tuple[float, float]]
    confidence: float
    log_likelihood: float
    aic: float
    failures: int
    units: int
    #: How the time, event, entry and count of each record were read.
    columns: dict[str, str]
    notes: tuple[str, ...] = ()
    #: The ages between which units were observed.
    observed_ages: tuple[float, float] = field(repr=False)

    def to_toml(self) -> str:
        """The line for a component in a model file."""
        table = self.life.model_dump()
        numbers = ", ".join(f"{key} = {table[key]:.10g}" for key in self.intervals)
        return f'life = {{ type = "{table["type"]}", {numbers} }}'

    def _summary(self) -> dict[str, Any]:
        return super()._summary() | {"life": self.life.model_dump()}

    def plot_modules(self) -> Sequence[str]:
        return ("reliability.plots",)

    def sections(self) -> list[Section]:
        return [Section("", self.summary_rows())]

    def summary_rows(self) -> Rows:
        """As text, for the terminal and for notebooks."""
        life, level = self.life.model_dump(), f"{100 * self.confidence:g}% interval"
        rows: Rows = [("Life", life["type"])]
        for key, (low, high) in self.intervals.items():
            rows.append((label(key), f"{life[key]:.7g}, {level} [{low:.5g}, {high:.5g}]"))
        rows.append(("Log-likelihood", f"{self.log_likelihood:.9g}"))
        others = ""
        if rivals := self.tables.get("candidates"):
            pairs = sorted(zip(rivals["aic"], rivals["life"], strict=True))[1:]
            others = ", against " + ", ".join(f"{aic:.9g} ({name})" for aic, name in pairs)
        rows.append(("AIC", f"{self.aic:.9g}{others}"))
        rows.append(("Failures", f"{self.failures:,} among {self.units:,} units"))
        return [*rows, ("In a model file", self.to_toml()), *self.reading_rows()]

    def reading_rows(self) -> Rows:
        rows: Rows = [(label(role), words) for role, words in self.columns.items()]
        return rows + [("" if note.startswith(" ") else "Note", note) for note in self.notes]


def fit_records(
    records: Records,
    family: str,
    confidence: float,
    columns: Mapping[str, str],
    notes: Sequence[str],
) -> Fit:
    notes = list(notes)
    found = _candidates(records, notes) if family == BEST else [estimate(records, family)]
    logs = [log_likelihood(one.life, records) for one in found]
    aics = [2 * len(one.errors) - 2 * log for one, log in zip(found, logs, strict=True)]
    best = int(np.argmin(aics))
    life, errors = found[best]
    quantile = -NormalDist().inv_cdf((1 - confidence) / 2)
    with np.errstate(over="ignore"):
        factors = {key: float(np.exp(quantile * error)) for key, error in errors.items()}
    if records.failures < _FEW_FAILURES:
        notes.append(f"With fewer than {_FEW_FAILURES} failures, the intervals are only rough.")
    tables = {"kaplan_meier": _curve(records, life, quantile, notes)}
    if family == BEST:
        names = [one.life.model_dump()["type"] for one in found]
        tables["candidates"] = {"life": names, "log_likelihood": logs, "aic": aics}
    return Fit(
        life=life,
        intervals={k: (getattr(life, k) / f, getattr(life, k) * f) for k, f in factors.items()},
        confidence=confidence,
        log_likelihood=logs[best],
        aic=aics[best],
        failures=records.failures,
        units=records.units,
        columns=dict(columns),
        notes=tuple(notes),
        tables=tables,
        observed_ages=(records.earliest, records.oldest),
    )


def _candidates(records: Records, notes: list[str]) -> list[Estimate]:
    found, errors = [], {}
    for family in FAMILIES:
        try:
            found.append(estimate(records, family))
        except DegenerateError as error:
            errors[family] = error
    if len(found) == 1:  # the exponential would win only for want of a rival
        raise errors["weibull"]
    notes += [f"The likelihood of a {name} life has no maximum here." for name in errors]
    return found


def _curve(records: Records, life: Life, quantile: float, notes: list[str]) -> dict[str, Any]:
    curve = kaplan_meier(records, quantile)
    ages, ended = curve["age"], curve["survival"] == 0
    if ended.any() and ages[ended][0] < records.oldest:
        notes.append(
            f"The Kaplan-Meier curve falls to 0 at the age {ages[ended][0]:g}, where all the units "
            "that had entered by then had failed. It says nothing of those that entered later."
        )
    if len(ages) > MAX_CURVE_ROWS:
        notes.append(f"The Kaplan-Meier table shows {MAX_CURVE_ROWS:,} of its {len(ages):,} steps.")
        rows = np.linspace(0, len(ages) - 1, MAX_CURVE_ROWS).round().astype(int)
        since = np.diff(np.cumsum(curve["failures"])[rows], prepend=0)
        curve = {key: column[rows] for key, column in curve.items()} | {"failures": since}
    fitted = np.exp(life.log_survival(curve["age"]) - life.log_survival(records.earliest))
    return curve | {"fitted": fitted}
