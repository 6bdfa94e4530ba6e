"""A sweep's finished rows on disk, as JSON Lines: a header, then a line for each case."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import IO

from maintmodels.core.errors import InputError
from maintmodels.core.reports import plain
from maintmodels.sweeps.cases import Row

_HEADER = b'{"is": "maintmodels sweep", "format": 1}\n'


class Journal:
    """Lines are only ever added. One that a kill cut short is passed over, and solved again."""

    def __init__(self, output: Path | None) -> None:
        #: The rows from earlier runs that need not be solved again, by fingerprint.
        self.rows: dict[str, Row] = {}
        self._file: IO[bytes] | None = None
        self._lead: bytes = _HEADER
        if output is None:
            return
        self._path = output if output.suffix.lower() == ".jsonl" else Path(f"{output}.jsonl")
        try:
            self._read()
            self._file = self._path.open("ab", buffering=0)
        except OSError as error:
            raise InputError(f"{self._path}: can't be used ({error.strerror}).") from None

    def add(self, fingerprint: str, row: Row) -> None:
        if self._file is None:
            return
        try:
            line = json.dumps({"case": fingerprint, "row": plain(row)})
            self._file.write(self._lead + line.encode() + b"\n")
            os.fsync(self._file.fileno())
            self._lead = b""
        except OSError as error:
            raise InputError(
                f"{self._path}: could not be written ({error.strerror}). The rows so far are "
                "kept: free some space, and run the sweep again."
            ) from None

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def _read(self) -> None:
        """Also find what must go before the next line: the rest of the header, or a line end."""
        if not self._path.exists():
            return
        with self._path.open("rb") as file:
            start = file.read(len(_HEADER))
            if not _HEADER.startswith(start):
                raise InputError(f"{self._path}: is not a sweep's file. Choose another name.")
            self._lead = _HEADER[len(start) :]
            for line in file:
                self._lead = b"" if line.endswith(b"\n") else b"\n"
                with suppress(ValueError, LookupError, TypeError):
                    entry = json.loads(line)
                    if entry["case"] and entry["row"]["status"] != "error":
                        self.rows[entry["case"]] = entry["row"]
