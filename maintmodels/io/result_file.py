"""Saved results: a zip archive of one JSON header and NumPy arrays, with no pickle.

docs/results.md gives the format, and `ragged` stores the arrays.
"""

import json
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import fields
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from maintmodels.core.atomic import replacing
from maintmodels.core.dispatch import kind_of
from maintmodels.core.errors import InputError, in_source
from maintmodels.core.limits import require_memory, usable_cores
from maintmodels.core.names import Position
from maintmodels.core.options import DEFAULT_TOLERANCE
from maintmodels.core.registry import load_kind
from maintmodels.core.reports import plain
from maintmodels.core.result import Result
from maintmodels.io.model_file import from_document, to_document
from maintmodels.io.ragged import Ragged, read_array, read_ragged, write_ragged
from maintmodels.mdp.model import MDP
from maintmodels.mdp.policy import MDPPolicy
from maintmodels.mdp.process import Record
from maintmodels.replacement.exact.policy import ReplacementPolicy
from maintmodels.replacement.exact.problem import solve_from
from maintmodels.replacement.exact.tables import GroupTable, StageTable
from maintmodels.system.plant import Plant

FORMAT = 1
_MARK = "maintmodels result"
_HEADER = "header.json"
_RECORD_KEYS = ("codes", "cells", "onward", "post_cells", "mixtures")


def write_result(result: Result, path: str | PathLike[str]) -> None:
    policy = result.policy
    arrays: dict[str, Ragged] = {}
    if isinstance(policy, ReplacementPolicy):
        groups = [_pack_group(table, f"{i}/", arrays) for i, table in enumerate(policy._tables)]
        body = {"model": to_document(result.model), "groups": groups}
    elif isinstance(policy, MDPPolicy):
        body = {"mdp": _pack_mdp(result.model, arrays)}
        _pack_records(policy._records, "0/", arrays)
    elif policy is not None:
        body = {"policy": _pack_saved(policy, "policy/", arrays)}
        if isinstance(result.model, Plant):
            body["model"] = to_document(result.model)
        else:
            body["kind"] = result.model.kind_name
            body["arrays"] = _pack_saved(result.model, "model/", arrays)
    else:
        raise InputError("This result has no policy to save: its solution is in the Pyomo model.")
    header = {"is": _MARK, "format": FORMAT, "result": result.to_dict(), "seed": policy.draw_seed}
    with (
        replacing(Path(path)) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_HEADER, json.dumps(header | body, allow_nan=False))
        for name, ragged in arrays.items():
            write_ragged(archive, name, ragged)


def read_result(path: str | PathLike[str]) -> Result:
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            require_memory(size, "The saved result is large", "Open it on a larger machine.")
            return _read(archive)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Make one with `solve --output`.") from None
    except (PermissionError, IsADirectoryError) as error:
        raise InputError(f"{path}: can't be read ({error.strerror}). Check the path.") from None
    except InputError as error:
        raise in_source(path, error) from None
    except (
        *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
        *(LookupError, ValueError, TypeError, AttributeError),
    ) as error:
        raise InputError(
            f"{path}: is not a saved result, or is damaged ({error}). "
            "Make it again with `solve --output`."
        ) from None


def _read(archive: zipfile.ZipFile) -> Result:
    header = json.loads(archive.read(_HEADER))
    if header["is"] != _MARK:
        raise ValueError("the header is another program's")
    if header["format"] != FORMAT:
        raise InputError(
            f"has format {header['format']}, and this release reads {FORMAT}. Upgrade maintmodels."
        )
    model: Any
    policy: Any
    if "mdp" in header:
        model = _unpack_mdp(header["mdp"], archive)
        policy = MDPPolicy(model, _unpack_records(archive, "0/"), header["seed"])
    elif "policy" in header:
        if "model" in header:
            model = from_document(header["model"])
        else:
            kind = load_kind(header["kind"])
            model = kind.restore_model(*_unpack_saved(header["arrays"], "model/", archive))
        saved = _unpack_saved(header["policy"], "policy/", archive)
        policy = kind_of(model).restore(model, *saved)
        policy.draw_seed = header["seed"]
    else:
        model = from_document(header["model"])
        tables = [_unpack_group(g, f"{i}/", archive) for i, g in enumerate(header["groups"])]
        resolve = partial(solve_from, model, DEFAULT_TOLERANCE, usable_cores())
        policy = ReplacementPolicy(model, tables, resolve, header["seed"])
    policy.chances()  # tables that don't fit the model fail here, not in the user's hands
    found = {"details": {}, "tables": {}} | header["result"]
    summary = {f.name: found[f.name] for f in fields(Result) if f.repr or f.name == "tables"}
    summary["notes"] = tuple(summary["notes"])
    return Result(**summary, policy=policy, model=model)


def _pack_saved(thing: Any, prefix: str, arrays: dict[str, Ragged]) -> dict[str, Any]:
    """For a policy or a model that says itself what to keep."""
    header, own = thing.to_saved()
    arrays.update({prefix + name: [np.asarray(array)] for name, array in own.items()})
    layouts = {name: [np.asarray(a).dtype.name, np.shape(a)] for name, a in own.items()}
    return {"header": plain(header), "arrays": layouts}


def _unpack_saved(entry: dict[str, Any], prefix: str, archive: zipfile.ZipFile) -> tuple[Any, Any]:
    arrays = {}
    for name, (dtype, shape) in entry["arrays"].items():
        if np.dtype(dtype).kind not in "biuf":
            raise ValueError(f"{name} is not an array of numbers")
        arrays[name] = read_array(archive, prefix + name).astype(dtype).reshape(shape)
    return entry["header"], arrays


def _pack_group(table: GroupTable, prefix: str, arrays: dict[str, Ragged]) -> dict[str, Any]:
    stages = table.stages
    _pack_records([stage.record for stage in stages], prefix, arrays)
    arrays[prefix + "post_shape"] = [np.array(stage.post_shape, dtype=int) for stage in stages]
    for axis in range(len(table.caps)):
        arrays[f"{prefix}states_{axis}"] = [stage.states[axis] for stage in stages]
        arrays[f"{prefix}kept_{axis}"] = [s.kept[axis] if s.kept else None for s in stages]
    limits = {"caps": table.caps, "trusted": table.trusted}
    finite = {key: [age if age < np.inf else None for age in ages] for key, ages in limits.items()}
    return {"copies": table.copies, **finite}


def _unpack_group(entry: dict[str, Any], prefix: str, archive: zipfile.ZipFile) -> GroupTable:
    caps, trusted = ([np.inf if a is None else a for a in entry[k]] for k in ("caps", "trusted"))
    states, kept = (
        zip(*(read_ragged(archive, f"{prefix}{key}_{i}") for i in range(len(caps))), strict=True)
        for key in ("states", "kept")
    )
    shapes = read_ragged(archive, prefix + "post_shape")
    stages = [
        StageTable(own, record, slots if len(shape) else (), shape.tolist())
        for own, record, slots, shape in zip(
            states, _unpack_records(archive, prefix), kept, shapes, strict=True
        )
    ]
    return GroupTable(entry["copies"], caps, trusted, stages)


def _pack_records(records: Sequence[Record], prefix: str, arrays: dict[str, Ragged]) -> None:
    for key in _RECORD_KEYS:
        arrays[prefix + key] = [getattr(record, key) for record in records]


def _unpack_records(archive: zipfile.ZipFile, prefix: str) -> list[Record]:
    columns = [read_ragged(archive, prefix + key) for key in _RECORD_KEYS]
    return [
        Record(codes, cells, onward, posts, None if mixed is None else mixed.reshape(-1, 3))
        for codes, cells, onward, posts, mixed in zip(*columns, strict=True)
    ]


def _pack_mdp(mdp: MDP, arrays: dict[str, Ragged]) -> dict[str, Any]:
    for key in ("costs", "rewards", "states", "actions"):
        arrays[f"mdp/{key}"] = [getattr(mdp, key)]
    for key in ("data", "indices", "indptr"):
        arrays[f"mdp/{key}"] = [getattr(mdp.transitions, key)]
    entry = {key: getattr(mdp, key) for key in ("discount", "periods", "start")}
    for key in ("state_names", "action_names"):
        entry[key] = None if getattr(mdp, key) is None else list(getattr(mdp, key))
    return entry


def _unpack_mdp(entry: dict[str, Any], archive: zipfile.ZipFile) -> MDP:
    def read(key: str) -> Any:
        return read_ragged(archive, f"mdp/{key}")[0]

    columns = {key: read(key) for key in ("costs", "rewards", "states", "actions")}
    shape = len(columns["states"]), int(columns["states"].max()) + 1
    matrix = sparse.csr_array((read("data"), read("indices"), read("indptr")), shape)
    matrix.check_format()
    entry["start"] = Position(entry["start"])
    return MDP(matrix, **columns, **entry)
