"""Solved policies as tables of states and actions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from maintmodels.core.errors import TooLargeError
from maintmodels.core.limits import require_memory
from maintmodels.mdp.dynamics import named
from maintmodels.mdp.model import MDP
from maintmodels.mdp.process import Record

MAX_POLICY_ROWS = 20_000_000
_BYTES_A_CELL = 32


def mdp_frame(mdp: MDP, records: Sequence[Record], periods: Sequence[int]) -> pd.DataFrame:
    check_rows(len(periods) * records[0].codes.size, 4)
    pieces = []
    for t in periods:
        rows, codes, probabilities = choices_of(records[t % len(records)])
        columns = {"state": named(rows, mdp.state_names), "action": named(codes, mdp.action_names)}
        pieces.append(pd.DataFrame({"period": t, **columns, "chance": probabilities}))
    return tidy(pd.concat(pieces, ignore_index=True))


def check_rows(rows: int, columns: int) -> None:
    subject, advice = f"The policy's table has {rows:,} rows", "Ask for one `period`."
    if rows > MAX_POLICY_ROWS:
        raise TooLargeError(f"{subject}, past the limit of {MAX_POLICY_ROWS:,}. {advice}")
    require_memory(_BYTES_A_CELL * rows * columns, subject, advice)


def tidy(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.drop(columns="chance") if (frame["chance"] == 1).all() else frame


def choices_of(record: Record) -> tuple[Any, Any, Any]:
    """The row, code and probability of each choice. A dead end has none, a mixture several."""
    mixed = np.empty((0, 3)) if record.mixtures is None else record.mixtures
    is_plain = record.codes != record.dead_code
    is_plain[mixed[:, 0].astype(int)] = False
    rows = np.append(np.flatnonzero(is_plain), mixed[:, 0].astype(int))
    codes = np.append(record.codes[is_plain].astype(np.int64), mixed[:, 1].astype(int))
    probabilities = np.append(np.ones(is_plain.sum()), mixed[:, 2])
    order = np.argsort(rows, kind="stable")
    return rows[order], codes[order], probabilities[order]
