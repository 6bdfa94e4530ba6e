"""Arrays in a zip archive, with no pickle.

Those that exist for each stage are stored end to end, with their lengths beside them, so the number
of members does not grow with the horizon.
"""

import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np


def write_ragged(archive: zipfile.ZipFile, name: str, ragged: Sequence[Any]) -> None:
    """An array or None for each stage. Joining them first would double the memory."""
    pieces = [piece for piece in ragged if piece is not None]
    dtype = np.result_type(np.uint8, *{piece.dtype for piece in pieces})
    header = {"descr": dtype.str, "fortran_order": False, "shape": (sum(p.size for p in pieces),)}
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        np.lib.format.write_array_header_1_0(member, header)
        for piece in pieces:
            member.write(np.ascontiguousarray(piece, dtype).reshape(-1).view(np.uint8).data)
    with archive.open(f"{name}.lengths.npy", "w") as member:
        np.save(member, np.array([-1 if piece is None else piece.size for piece in ragged]))


def read_ragged(archive: zipfile.ZipFile, name: str) -> list[Any]:
    values, lengths = read_array(archive, name), read_array(archive, f"{name}.lengths")
    ends = np.cumsum(np.maximum(lengths, 0))
    if ends[-1] != len(values):
        raise ValueError(f"the lengths of {name} don't add up")
    pairs = zip(ends.tolist(), lengths.tolist(), strict=True)
    return [None if length < 0 else values[end - length : end] for end, length in pairs]


def read_array(archive: zipfile.ZipFile, name: str) -> Any:
    """Takes no more memory than the member holds, whatever shape its header claims."""
    with archive.open(f"{name}.npy") as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        array = np.frombuffer(member.read(), dtype)  # refuses Python objects
    if dtype.kind not in "iuf" or array.shape != shape:
        raise ValueError(f"{name} is not the array that it claims to be")
    return array
