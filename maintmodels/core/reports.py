"""What every answer can do: become JSON, a DataFrame or a picture."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from maintmodels.core import plots
from maintmodels.core.errors import InputError, suggest
from maintmodels.core.summaries import Section, as_html, as_text, label, words

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

#: Columns of one length, by name.
Table = dict[str, list[Any]]


@dataclass(frozen=True, kw_only=True)
class Report:
    """The fields that `repr` shows are its summary. Arrays in its tables become lists."""

    tables: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)

    def __post_init__(self) -> None:
        for key in ("tables", "details", "decision"):
            if hasattr(self, key):
                object.__setattr__(self, key, plain(getattr(self, key)))

    def to_dict(self) -> dict[str, Any]:
        """The summary and the tables, ready for JSON."""
        return self._summary() | {"tables": self.tables}

    def to_frame(self, table: str | None = None, *, period: int | None = None) -> "pd.DataFrame":
        """One of `tables` as a DataFrame. By default the first but "history", or else the summary.

        For a result, "policy" gives the action in each state, in one `period` or in all.
        """
        import pandas as pd

        table = table or next((name for name in self.tables if name != "history"), "summary")
        policy: Any = getattr(self, "policy", None)
        has_policy = hasattr(policy, "to_frame")
        if table == "policy" and has_policy and table not in self.tables:
            return policy.to_frame(period)
        if period is not None:
            raise InputError(f"`period` goes with a policy's table, not {table!r}. Leave it out.")
        if table == "summary":
            return pd.json_normalize(self._summary())
        if table not in self.tables:
            known = [*self.tables, "summary"]
            if has_policy:
                known.append("policy")
            raise InputError(f"There is no table {table!r}. {suggest(str(table), known)}")
        return pd.DataFrame(self.tables[table])

    def plot(self, picture: str | None = None, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw on `ax`, or in a new figure. An unknown `picture` lists those that there are."""
        return plots.draw(self, picture, ax, **options)

    def plot_modules(self) -> Sequence[str]:
        """Those with its pictures, as `plots` describes."""
        return ()

    def sections(self) -> list[Section]:
        """What `print` and a notebook show."""
        figures = [item for item in self._summary().items() if item[1] not in (None, [], {})]
        return [Section("", [(label(key), words(value)) for key, value in figures])]

    def __str__(self) -> str:
        return as_text(self.sections())

    def _repr_html_(self) -> str:
        return as_html(self.sections())

    def _summary(self) -> dict[str, Any]:
        return {f.name: plain(getattr(self, f.name)) for f in fields(self) if f.repr}


def plain(value: Any) -> Any:
    """As JSON can hold it: lists for arrays and tuples, None for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
