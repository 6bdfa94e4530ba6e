"""An MDP and its policy in a saved result, in the layout that docs/results.md gives."""

from collections.abc import Sequence
from typing import Any

from maintmodels.core.protocols import Arrays, Reader
from maintmodels.mdp.model import MDP
from maintmodels.mdp.policy import MDPPolicy, TablePolicy
from maintmodels.mdp.process import Record

#: The members that hold the fields of a `Record`, in their order.
_RECORD_KEYS = ("codes", "cells", "onward", "post_cells", "mixtures")
_ARRAY_KEYS = ("costs", "rewards", "states", "actions", "data", "indices", "indptr")


def pack(mdp: MDP, records: Sequence[Record], is_solved: bool, arrays: Arrays) -> dict[str, Any]:
    entry, own = mdp.to_saved()
    arrays.update({f"mdp/{key}": [own.get(key)] for key in _ARRAY_KEYS})
    header: dict[str, Any] = {"mdp": entry}
    pack_records(records, "0/", arrays)
    if not is_solved:
        header["is_solved"] = False
    return header


def unpack(header: dict[str, Any], read: Reader) -> tuple[MDP, TablePolicy]:
    mdp = MDP.from_saved(header["mdp"], {key: read(f"mdp/{key}")[0] for key in _ARRAY_KEYS})
    policy_class = MDPPolicy if header.get("is_solved", True) else TablePolicy
    return mdp, policy_class(mdp, unpack_records(read, "0/"))


def pack_records(records: Sequence[Record], prefix: str, arrays: Arrays) -> None:
    for field, key in enumerate(_RECORD_KEYS):
        arrays[prefix + key] = [record[field] for record in records]


def unpack_records(read: Reader, prefix: str) -> list[Record]:
    columns = [read(prefix + key) for key in _RECORD_KEYS]
    return [
        Record(codes, cells, continuation, posts, None if mixed is None else mixed.reshape(-1, 3))
        for codes, cells, continuation, posts, mixed in zip(*columns, strict=True)
    ]
