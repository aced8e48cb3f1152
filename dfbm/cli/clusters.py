"""The dask client that a command runs on."""

import logging
import signal
import socket
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

# These wake every process up to a hundred times a second, to feed a dashboard that is not served.
_QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
}


def check_cluster_options(workers: int | None, scheduler: str | None, memory: str | None) -> None:
    if workers and scheduler:
        raise ValueError("give either --workers or --scheduler, not both")
    if memory and not workers:
        raise ValueError("--memory-limit is for the local workers that --workers starts")


@contextmanager
def _deaf_children() -> Iterator[None]:
    """Ctrl-C reaches the whole process group; workers started here leave it to this process."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it later would unblock the signal
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _local_cluster(workers: int, memory: str | None) -> Any:
    import psutil
    from dask.utils import parse_bytes
    from distributed import LocalCluster
    from distributed.system import MEMORY_LIMIT

    try:
        limit = parse_bytes(memory) if memory else MEMORY_LIMIT // workers
    except ValueError:
        raise ValueError(f"--memory-limit must be a size, such as 2GB, got {memory!r}") from None
    if limit < 250e6 or workers * 150e6 > psutil.virtual_memory().total:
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


def _security(address: str) -> Any:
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


def _refuses(address: str) -> bool:
    """Asked apart, since dask reports its last attempt, which may have had no time left."""
    from distributed.comm.addressing import get_address_host_port

    try:
        socket.create_connection(get_address_host_port(address), timeout=2).close()
    except (OSError, ValueError) as error:
        return isinstance(error, ConnectionRefusedError)
    return False


def _connect(address: str) -> Any:
    from distributed import Client
    from distributed.comm.core import CommClosedError, FatalCommClosedError

    security = _security(address)
    try:
        return Client(address, security=security)
    except ValueError as error:
        raise ValueError(
            f"--scheduler must be an address, such as tcp://HOST:8786, got {address!r}: {error}"
        ) from None
    except FatalCommClosedError:
        why = "TLS failed: both ends need certificates from the same authority"
    except CommClosedError:
        why = "it closed the connection: check for tcp:// or tls://, and the TLS certificate"
    except OSError:
        why = "nothing listens there" if _refuses(address) else "it does not answer"
    raise ConnectionError(f"cannot connect to the scheduler at {address}: {why}")


@contextmanager
def client_for(workers: int | None, scheduler: str | None, memory: str | None) -> Iterator[None]:
    """Make the chosen cluster the current client; with neither, work runs on threads."""
    check_cluster_options(workers, scheduler, memory)
    with ExitStack() as stack:
        if workers or scheduler:
            import dask
            from distributed import Client

            from dfbm.compute.pools import require_compatible_cluster

            stack.enter_context(dask.config.set(_QUIET))
            # They log a traceback for each lost worker. What stops the run is raised instead.
            for name in ("distributed", "distributed.client", "distributed.gc", "asyncio"):
                logging.getLogger(name).setLevel(logging.CRITICAL)
            if workers:
                with _deaf_children():
                    cluster = stack.enter_context(_local_cluster(workers, memory))
            with warnings.catch_warnings(record=True) as mismatches:
                stack.enter_context(_connect(scheduler) if scheduler else Client(cluster))
            require_compatible_cluster()  # its one line then stands for dask's table of versions
            for mismatch in mismatches:
                warnings.warn(mismatch.message, stacklevel=1)
        yield
