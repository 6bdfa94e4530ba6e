"""An MDP and its policy in a saved result, in the layout that docs/results.md gives."""

from collections.abc import Sequence
from typing import Any

from scipy import sparse

from maintmodels.core.names import Position
from maintmodels.core.protocols import Arrays, Reader
from maintmodels.mdp.model import MDP
from maintmodels.mdp.policy import MDPPolicy, TablePolicy
from maintmodels.mdp.process import Record

_RECORD_KEYS = ("codes", "cells", "onward", "post_cells", "mixtures")


def pack(mdp: MDP, records: Sequence[Record], is_solved: bool, arrays: Arrays) -> dict[str, Any]:
    header: dict[str, Any] = {"mdp": _pack_mdp(mdp, arrays)}
    pack_records(records, "0/", arrays)
    if not is_solved:
        header["is_solved"] = False
    return header


def unpack(header: dict[str, Any], read: Reader) -> tuple[MDP, TablePolicy]:
    mdp = _unpack_mdp(header["mdp"], read)
    policy_class = MDPPolicy if header.get("is_solved", True) else TablePolicy
    return mdp, policy_class(mdp, unpack_records(read, "0/"))


def pack_records(records: Sequence[Record], prefix: str, arrays: Arrays) -> None:
    for key in _RECORD_KEYS:
        arrays[prefix + key] = [getattr(record, key) for record in records]


def unpack_records(read: Reader, prefix: str) -> list[Record]:
    columns = [read(prefix + key) for key in _RECORD_KEYS]
    return [
        Record(codes, cells, onward, posts, None if mixed is None else mixed.reshape(-1, 3))
        for codes, cells, onward, posts, mixed in zip(*columns, strict=True)
    ]


def _pack_mdp(mdp: MDP, arrays: Arrays) -> dict[str, Any]:
    for key in ("costs", "rewards", "states", "actions"):
        arrays[f"mdp/{key}"] = [getattr(mdp, key)]
    for key in ("data", "indices", "indptr"):
        arrays[f"mdp/{key}"] = [getattr(mdp.transitions, key)]
    entry = {key: getattr(mdp, key) for key in ("discount", "periods", "start")}
    for key in ("state_names", "action_names"):
        entry[key] = None if getattr(mdp, key) is None else list(getattr(mdp, key))
    return entry


def _unpack_mdp(entry: dict[str, Any], read: Reader) -> MDP:
    def array(key: str) -> Any:
        return read(f"mdp/{key}")[0]

    columns = {key: array(key) for key in ("costs", "rewards", "states", "actions")}
    shape = len(columns["states"]), int(columns["states"].max()) + 1
    matrix = sparse.csr_array((array("data"), array("indices"), array("indptr")), shape)
    matrix.check_format()
    entry["start"] = Position(entry["start"])
    return MDP(matrix, **columns, **entry)
