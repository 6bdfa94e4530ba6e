"""Solve many variants of a model, on as many workers as there are, into one table."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from maintmodels import api
from maintmodels.core.atomic import check_writable
from maintmodels.core.errors import InputError
from maintmodels.core.timer import Timer
from maintmodels.core.workers import executor_of, loss_behind
from maintmodels.sweeps.cases import Case, Row, cases_of, described, settings_of
from maintmodels.sweeps.journal import Journal
from maintmodels.sweeps.rows import COLUMNS, failure, solve_case

if TYPE_CHECKING:
    import pandas as pd

#: Cases that are handed out at a time. The models of the others are not built yet.
_IN_FLIGHT = 1024


def sweep(
    model: Any,
    vary: Any = None,
    *,
    methods: Iterable[str | Callable[..., Any]] | None = None,
    solvers: Iterable[str] | None = None,
    seeds: Iterable[int] | None = None,
    output: str | PathLike[str] | None = None,
    executor: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
    **arguments: Any,
) -> "pd.DataFrame":
    """Solve every combination, and give one row for each, in order. A failure is a row too.

    Args:
        model: A model, its file, or an example's name.
        vary: A list of values for each key, such as `{"system.setup_cost": [10, 20]}`; or the
            cases one by one, as a list of dicts or a DataFrame. Besides the model's keys there
            are "tolerance", "time_limit", "gap", and "options.NAME" for a method's option.
        methods: Their names, or functions of your own as `solve` takes them.
        output: A .csv, .xlsx or .jsonl file. Each row is kept on disk as it is finished, and
            the same call again solves only what is missing, failed or changed.
        executor: A `concurrent.futures` executor, a Dask client or a scheduler's address.
        workers: Without an executor, how many local processes; by default, one for each core.
        arguments: For `solve`, in all cases. `threads` is 1 unless it is given.
    """
    import pandas as pd

    settings = settings_of(vary, {"method": methods, "solver": solvers, "seed": seeds})
    cases = cases_of(model, settings, arguments)
    path = None if output is None else _checked_output(Path(output))
    rows: dict[int, Row] = {}
    with (
        closing(Journal(path)) as journal,
        executor_of(executor, workers) as pool,
        Timer(progress=progress).running() as timer,
    ):
        for case, row in _outcomes(cases, journal, pool):
            rows[case.number] = row
            timer.show("sweep", len(rows), len(settings))
    frame = pd.DataFrame([rows[i] | described(own) for i, own in enumerate(settings)])
    asked = list(dict.fromkeys(key for own in settings for key in own))
    others = [key for key in frame if key not in {*asked, *COLUMNS, "error"}]
    frame = frame.reindex(columns=[*asked, *COLUMNS, *others, "error"])
    if path is not None and path.suffix.lower() != ".jsonl":
        api.export(frame, path)
    return frame


def _checked_output(path: Path) -> Path:
    if path.suffix.lower() not in (".csv", ".xlsx", ".jsonl"):
        raise InputError(f"{path}: a sweep's file must end in .csv, .xlsx or .jsonl.")
    check_writable(path)
    return path


def _outcomes(
    cases: Iterator[Case], journal: Journal, pool: Executor
) -> Iterator[tuple[Case, Row]]:
    running: dict[Future[Row], Case] = {}

    def finished(timeout: float | None) -> Iterator[tuple[Case, Row]]:
        for future in wait(running, timeout, FIRST_COMPLETED).done:
            case, row = running.pop(future), _row_of(future)
            journal.add(case.fingerprint, row)
            yield case, row

    try:
        for case in cases:
            if case.error is not None:
                yield case, failure(case.error)
            elif case.fingerprint in journal.rows:
                yield case, journal.rows[case.fingerprint]
            else:
                running[pool.submit(solve_case, case.model, case.arguments)] = case
            yield from finished(0 if len(running) < _IN_FLIGHT else None)
        while running:
            yield from finished(None)
    finally:
        for future in running:
            future.cancel()


def _row_of(future: "Future[Row]") -> Row:
    try:
        return future.result()
    except Exception as error:  # the worker's own trouble: it died, or can't be reached
        return failure(loss_behind(error) or error)
