"""Where work runs: local processes, a Dask cluster, or any `concurrent.futures` executor."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from maintmodels.core.errors import MaintModelsError, SolverError
from maintmodels.core.limits import usable_cores
from maintmodels.core.validation import FieldError, brief, checked, counting

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.25
_NO_SCHEDULER = (
    "There is no longer a connection to the Dask scheduler. Connect, and run this again."
)


class LocalProcesses(Executor):
    """Each worker is a pool of its own, so that one that dies takes only its own task with it."""

    def __init__(self, workers: int) -> None:
        self._threads = ThreadPoolExecutor(workers)
        self._pools: dict[int, Any] = {}
        self._is_closing = False

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._threads.submit(self._run, fn, *args, **kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._is_closing = True
        self._threads.shutdown(wait=False, cancel_futures=True)
        for pool in list(self._pools.values()):
            pool.shutdown(kill_workers=True)
        self._threads.shutdown()

    def _run(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        thread = threading.get_ident()
        for _ in range(2):  # the first death may not be the task's doing
            if self._is_closing:
                break
            if thread not in self._pools:
                self._pools[thread] = _new_worker()
            try:
                return self._pools[thread].submit(fn, *args, **kwargs).result()
            except BrokenExecutor:
                del self._pools[thread]
        raise SolverError("The worker died twice, perhaps for lack of memory. Use fewer workers.")


@contextmanager
def executor_of(given: Any, workers: int | None = None) -> Iterator[Executor]:
    """From an executor, a Dask client, a scheduler's address, or None for local processes.

    What is opened here is closed here, and what the user opened stays open.
    """
    if given is not None and workers is not None:
        raise FieldError("workers", "counts local processes. Leave it out beside an executor.")
    with ExitStack() as stack:
        if isinstance(given, str):
            given = stack.enter_context(_connect(given))
        dask = sys.modules.get("distributed")
        client = given if dask is not None and isinstance(given, dask.Client) else None
        if given is None:
            count = usable_cores() if workers is None else checked("workers", counting, workers)
            given = stack.enter_context(LocalProcesses(count))
        elif client is None and not isinstance(given, Executor):
            raise FieldError(
                "executor",
                f"must be an executor, a Dask client or a scheduler's address, not {brief(given)}.",
            )
        try:
            yield given if client is None else client.get_executor(pure=False)
        except MaintModelsError:
            raise
        except Exception as error:
            # A closed client's error has no class of its own in older releases.
            if client is not None and client.status != "running":
                raise SolverError(_NO_SCHEDULER) from error
            if (loss := loss_behind(error)) is not None:
                raise loss from error
            raise


def loss_behind(error: BaseException) -> SolverError | None:
    """In a user's words, if the error means that a task was lost and not that it failed."""
    dask = sys.modules.get("distributed")
    if dask is not None and isinstance(error, dask.KilledWorker):
        return SolverError(
            "Dask gave up on a task, as each worker that ran it died, perhaps for lack of memory. "
            "Use fewer workers on each machine, or raise their --memory-limit."
        )
    if isinstance(error, BrokenExecutor):
        return SolverError("A worker died, perhaps for lack of memory. Use fewer workers.")
    if isinstance(error, CancelledError):
        return SolverError("The executor dropped a task: it was shut down, or lost its scheduler.")
    return None


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise SolverError('Dask is not installed. Run: pip install "maintmodels[dask]"') from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SolverError(
            f"No Dask scheduler answers at {address} ({error}). Check the address that "
            "`dask scheduler` printed."
        ) from None


def _new_worker() -> Any:
    """A pool of one process, which starts when this thread first submits to it."""
    from multiprocessing import resource_tracker

    from loky import ProcessPoolExecutor

    env = dict.fromkeys(_THREAD_VARIABLES, "1")
    # Or loky takes a model 300 MB larger than the first for a leak, and warns of it.
    env["LOKY_MAX_MEMORY_LEAK_SIZE"] = os.environ.get("LOKY_MAX_MEMORY_LEAK_SIZE", "2e9")
    pool = ProcessPoolExecutor(1, initializer=_serve, initargs=(os.getpid(),), env=env)
    if os.name == "posix":  # the worker inherits the mask, so Ctrl-C can't break into its start
        resource_tracker.ensure_running()  # first, as that clears the mask
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    return pool


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, as a worker would take it for a stop and report a row."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    """A parent that is killed has no time to end its workers."""
    import psutil

    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_POLL_SECONDS)
    os._exit(1)
