"""Hands runs to dask.distributed, and yields them as they finish."""

from __future__ import annotations

import concurrent.futures
import contextlib
import itertools
import logging
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from layerkit import __version__
from layerkit.kernel import ConfigError, LayerkitError
from layerkit.kernel.errors import missing_extra

from ..scenario import ScenarioFile
from . import grid, worker
from .bundle import Bundle
from .grid import Job

try:
    import dask.config
    import distributed
    from dask.system import CPU_COUNT
except ImportError:
    raise missing_extra("a sweep", "distributed", "sweep") from None

#: Runs that the scheduler is given at one time.
WINDOW = 2000
#: Seconds in which a scheduler must answer.
CONNECT_TIMEOUT = 10

_log = logging.getLogger("layerkit")
_dask: Any = distributed  # Its functions have no annotations.


@contextlib.contextmanager
def connect(scheduler: str | None, workers: int | None) -> Iterator[Any]:
    """A client of that scheduler, or of one in this process that listens on loopback only."""
    if not _log.isEnabledFor(logging.DEBUG):
        for name in ("distributed", "distributed.client", "distributed.gc"):
            logging.getLogger(name).setLevel(logging.CRITICAL)  # Failures reach us as errors.
    with contextlib.ExitStack() as opened:
        if scheduler is None:
            # Dask opens its web ports even without a dashboard. These serve nothing.
            routes: Any = {
                f"distributed.{each}.http.routes": [] for each in ("scheduler", "worker")
            }
            opened.enter_context(dask.config.set(routes))
            # Threads will do, since each starts a process for its run.
            local = _dask.LocalCluster(
                n_workers=1,
                threads_per_worker=workers or CPU_COUNT,
                processes=False,
                memory_limit=0,
                protocol="tcp://",
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=False,
            )
            scheduler = opened.enter_context(local)
            worker.abandoned.clear()
            opened.callback(worker.abandoned.set)
        else:
            _check(scheduler)
        try:
            client = opened.enter_context(
                _dask.Client(scheduler, timeout=CONNECT_TIMEOUT, set_as_default=False)
            )
        except OSError as error:
            raise LayerkitError(f"cannot reach the scheduler: {error}") from None
        if not client.nthreads():
            _log.warning("the scheduler has no workers yet: waiting for one")
        yield client


def perform(
    client: Any, file: ScenarioFile, bundle: Bundle, jobs: Sequence[Job], timeout: float | None
) -> Iterator[tuple[Job, dict[str, Any]]]:
    """Each job with its outcome. The scheduler gives a lost worker's runs to another."""
    with warnings.catch_warnings():
        # Dask would rather have it scattered, but scattered data is lost with its worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        files = client.submit(_same, bundle, pure=False)
    waiting, running = iter(jobs), dict[Any, Job]()
    finished = _dask.as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for job in itertools.islice(waiting, count):
            order = grid.order(file, job)
            future = client.submit(worker.perform, files, order, __version__, timeout, pure=False)
            running[future] = job
            finished.add(future)

    submit(WINDOW)
    for future in finished:
        try:
            outcome = future.result()
        except concurrent.futures.CancelledError:
            raise LayerkitError("the scheduler was lost, or it cancelled the runs") from None
        except Exception as error:
            outcome = {"error": f"on the worker: {type(error).__name__}: {error}"}
        yield running.pop(future), outcome
        future.release()
        submit(1)


def _check(scheduler: str) -> None:
    try:
        _, port = _dask.comm.get_address_host_port(scheduler)
        if not 0 < port < 65536:
            raise ValueError(port)
    except (ValueError, NotImplementedError):
        raise ConfigError(
            f"--scheduler: write HOST:PORT or tcp://HOST:PORT, not {scheduler}"
        ) from None


def _same(bundle: Bundle) -> Bundle:
    return bundle
