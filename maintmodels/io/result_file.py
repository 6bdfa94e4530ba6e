"""Saved results: a zip archive of one JSON header and NumPy arrays, with no pickle.

docs/results.md gives the format, and `ragged` stores the arrays.
"""

import json
import zipfile
import zlib
from dataclasses import fields
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from maintmodels.core.atomic import replacing
from maintmodels.core.dispatch import kind_of
from maintmodels.core.errors import InputError, in_source
from maintmodels.core.limits import require_memory
from maintmodels.core.policy import Policy
from maintmodels.core.protocols import Arrays
from maintmodels.core.registry import KINDS, load_kind
from maintmodels.core.reports import plain
from maintmodels.core.result import Result
from maintmodels.io.model_file import from_document, to_document
from maintmodels.io.ragged import read_array, read_ragged, write_ragged
from maintmodels.system.plant import Plant

FORMAT = 1
_MARK = "maintmodels result"
_HEADER = "header.json"


def write_result(result: Result, path: str | PathLike[str]) -> None:
    model, policy = result.model, result.policy
    if policy is None:
        raise InputError("This result has no policy to save: its solution is in the Pyomo model.")
    if not policy.is_made_for(model):
        raise InputError(
            "The policy was made for another model, and can't be saved with this one. "
            "Save the result that it came from."
        )
    arrays: Arrays = {}
    body = kind_of(model).pack(model, policy, arrays)
    if body is None:
        body = {"policy": _pack_saved(policy, "policy/", arrays)}
        if not isinstance(model, Plant):
            body.update(kind=model.kind_name, arrays=_pack_saved(model, "model/", arrays))
    if isinstance(model, Plant):
        body["model"] = to_document(model)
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
    model, policy = _model_and_policy(header, archive)
    policy.draw_seed = header["seed"]
    policy.chances()  # tables that don't fit the model fail here, not in the user's hands
    found = {"details": {}, "tables": {}} | header["result"]
    summary = {f.name: found[f.name] for f in fields(Result) if f.repr or f.name == "tables"}
    summary["notes"] = tuple(summary["notes"])
    return Result(**summary, policy=policy, model=model)


def _model_and_policy(header: dict[str, Any], archive: zipfile.ZipFile) -> tuple[Any, Policy[Any]]:
    model = None
    if "model" in header:
        model = from_document(header["model"])
    elif "kind" in header:
        saved = _unpack_saved(header["arrays"], "model/", archive)
        model = load_kind(header["kind"]).restore_model(*saved)
    if "policy" in header:
        saved = _unpack_saved(header["policy"], "policy/", archive)
        return model, kind_of(model).restore(model, *saved)
    (name,) = header.keys() & KINDS.keys() if model is None else [model.kind_name]
    return load_kind(name).unpack(model, header, partial(read_ragged, archive))


def _pack_saved(thing: Any, prefix: str, arrays: Arrays) -> dict[str, Any]:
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
