"""The dask cluster that a command runs on: local workers, or a scheduler that is already up."""

import logging
import signal
import socket
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

# By default, dask's monitors wake every process up to a hundred times a second, to feed a dashboard
# that is not served.
_SLOW_MONITORING = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
}
# These log a traceback for each lost worker. What stops the run is raised instead.
_SILENCED_LOGGERS = ("distributed", "distributed.client", "distributed.gc", "asyncio")
_MIN_MEMORY_LIMIT = 250e6  # bytes, for one worker
_IDLE_WORKER_BYTES = 150e6


def check_cluster_options(workers: int | None, scheduler: str | None, memory: str | None) -> None:
    """Refuse values of --workers, --scheduler and --memory-limit that do not go together."""
    if workers and scheduler:
        raise ValueError("give either --workers or --scheduler, not both")
    if memory and not workers:
        raise ValueError("--memory-limit is for the local workers that --workers starts")


@contextmanager
def client_for(workers: int | None, scheduler: str | None, memory: str | None) -> Iterator[None]:
    """Make a client of the chosen cluster dask's current one. With no cluster, threads are used."""
    check_cluster_options(workers, scheduler, memory)
    if not (workers or scheduler):
        yield
        return

    import dask
    from distributed import Client

    from dfbm.compute.pools import require_compatible_cluster

    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_SLOW_MONITORING))
        for name in _SILENCED_LOGGERS:
            logging.getLogger(name).setLevel(logging.CRITICAL)
        if workers:
            with _sigint_blocked():
                cluster = stack.enter_context(_local_cluster(workers, memory))
        # dask warns of other versions with a whole table. That is held back, so that a cluster
        # which cannot be used is refused in one line.
        with warnings.catch_warnings(record=True) as mismatches:
            stack.enter_context(_connect(scheduler) if scheduler else Client(cluster))
        require_compatible_cluster()
        for mismatch in mismatches:
            warnings.warn(mismatch.message, stacklevel=1)
        yield


@contextmanager
def _sigint_blocked() -> Iterator[None]:
    """Block SIGINT for a while, so that the processes which start meanwhile never receive it.

    Ctrl-C reaches the whole process group, and only this process should act on it.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it later would unblock the signal
    previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)


def _local_cluster(workers: int, memory: str | None) -> Any:
    """Start worker processes of one thread each. Unless `memory` is set, they share all of it."""
    import psutil
    from dask.utils import parse_bytes
    from distributed import LocalCluster
    from distributed.system import MEMORY_LIMIT

    try:
        limit = parse_bytes(memory) if memory else MEMORY_LIMIT // workers
    except ValueError:
        raise ValueError(f"--memory-limit must be a size, such as 2GB, got {memory!r}") from None
    if limit < _MIN_MEMORY_LIMIT or workers * _IDLE_WORKER_BYTES > psutil.virtual_memory().total:
        raise ValueError("a worker needs at least 250 MB of memory: see --workers, --memory-limit")
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=limit,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    )


def _connect(address: str) -> Any:
    """Return a client of the scheduler at `address`, or raise an error that says why not."""
    from distributed import Client
    from distributed.comm.core import CommClosedError, FatalCommClosedError

    security = _load_security(address)
    try:
        return Client(address, security=security)
    except ValueError as error:
        raise ValueError(
            f"--scheduler must be an address, such as tcp://HOST:8786, got {address!r}: {error}"
        ) from None
    except FatalCommClosedError:
        reason = "TLS failed: both ends need certificates from the same authority"
    except CommClosedError:
        reason = "it closed the connection: check for tcp:// or tls://, and the TLS certificate"
    except OSError:
        reason = "nothing listens there" if _refuses_connections(address) else "it does not answer"
    raise ConnectionError(f"cannot connect to the scheduler at {address}: {reason}")


def _load_security(address: str) -> Any:
    """Return the TLS settings in dask's configuration, which a tls:// address must have."""
    from distributed import Security

    security = Security()
    try:
        context = security.get_connection_args("client")["ssl_context"]
    except OSError as error:
        raise ValueError(
            f"cannot load the TLS files that dask's distributed.comm.tls names: {error.strerror}"
        ) from None
    if address.startswith("tls://") and context is None:
        raise ValueError(
            f"{address} needs a TLS certificate: set ca-file, client.cert and client.key "
            "under distributed.comm.tls in dask's configuration"
        )
    return security


def _refuses_connections(address: str) -> bool:
    """Return whether a connection to `address` is refused, rather than left unanswered.

    dask's error does not tell: it is that of the last attempt, which may have had no time left.
    """
    from distributed.comm.addressing import get_address_host_port

    try:
        socket.create_connection(get_address_host_port(address), timeout=2).close()
    except (OSError, ValueError) as error:
        return isinstance(error, ConnectionRefusedError)
    return False
