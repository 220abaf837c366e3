"""Starting or joining the cluster that a config describes, and leaving it tidily."""

import logging
import shutil
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from tiledenoise.io.storage import redact
from tiledenoise.jobs.checks import check_versions
from tiledenoise.jobs.config.cluster import QUEUES, Cluster
from tiledenoise.jobs.progress import Progress
from tiledenoise.tiling.workers import Workers, active_client, available_cores

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 10
NO_WORKER_SECONDS = 60

# Dask has malloc return freed memory at once, so that each tile would fault all its pages in again.
_MALLOC = {"MALLOC_TRIM_THRESHOLD_": 256 * 2**20, "MALLOC_MMAP_THRESHOLD_": 32 * 2**20}


def choose_cluster(workers: int | None, scheduler: str | None) -> Cluster | None:
    """The cluster that the two arguments of a single job stand for."""
    if scheduler is not None:
        if not isinstance(scheduler, str) or not scheduler.strip():
            raise TypeError(f"scheduler={scheduler!r} must be an address, such as 'tcp://head:8786'")
        if workers is not None:
            raise ValueError("give workers (local threads) or scheduler, not both")
        return Cluster(kind="scheduler", address=scheduler)
    if workers is None:
        return None
    with Workers(workers) as checked:
        return Cluster(kind="threads", workers=checked.count)


def expected_size(cluster: Cluster | None) -> tuple[str, int, int]:
    """The kind of cluster, its processes, and the threads of each, as far as the config tells."""
    cluster = cluster or Cluster()
    if cluster.kind == "threads":
        return cluster.kind, 1, cluster.workers or available_cores()
    threads = cluster.threads or 1
    default = max(available_cores() // threads, 1) if cluster.kind == "processes" else 1
    return cluster.kind, cluster.workers or default, threads


@contextmanager
def connect(cluster: Cluster | None, progress: Progress) -> Iterator[Workers]:
    """The workers of `cluster`. With None, those of the active `distributed.Client`, or else threads."""
    if cluster is None and (client := active_client()) is not None:
        check_versions(client)
        with _explained(client, []), Workers(client=client) as workers:
            yield workers
    elif cluster is None or cluster.kind == "threads":
        with Workers(None if cluster is None else cluster.workers) as workers:
            yield workers
    else:
        with ExitStack() as stack:
            progress.phase("waiting for workers")
            client = _join(cluster, stack, progress)
            patience = cluster.timeout or (None if cluster.kind in QUEUES else NO_WORKER_SECONDS)
            stack.enter_context(_explained(client, stack.enter_context(_watched(client, patience))))
            _wait(client, 1 if cluster.kind in QUEUES else cluster.workers or 1, patience)
            check_versions(client)
            yield stack.enter_context(Workers(client=client))


def _join(cluster: Cluster, stack: ExitStack, progress: Progress) -> Any:
    from distributed import Client

    if cluster.kind == "scheduler":
        place: Any = cluster.address
    else:
        place = (
            _processes(cluster, stack) if cluster.kind == "processes" else _queue(cluster, stack, progress)
        )
    try:
        client = Client(
            place, timeout=min(cluster.timeout or CONNECT_SECONDS, CONNECT_SECONDS), set_as_default=False
        )
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        reason = error.__cause__ or error
        raise ConnectionError(redact(f"cannot reach the scheduler at {place}: {reason}")) from None
    stack.callback(_close, client)
    return client


def _close(thing: Any) -> None:
    with suppress(Exception):  # Closing what failed to start fails in turn, and would hide the cause.
        thing.close(timeout=CONNECT_SECONDS)


def _processes(cluster: Cluster, stack: ExitStack) -> Any:
    import dask
    from distributed import LocalCluster

    _, processes, threads = expected_size(cluster)
    key = "distributed.nanny.pre-spawn-environ"
    stack.enter_context(dask.config.set({key: dask.config.get(key) | _MALLOC}))
    local = LocalCluster(
        n_workers=processes,
        threads_per_worker=threads,
        memory_limit=cluster.memory or 0,
        host=LOOPBACK,
        dashboard_address=f"{LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    )
    stack.callback(_close, local)
    return local


def _queue(cluster: Cluster, stack: ExitStack, progress: Progress) -> Any:
    """Submit jobs. What the config does not say comes from dask's own `jobqueue` settings."""
    try:
        import dask_jobqueue
    except ImportError:
        raise ValueError(f"kind {cluster.kind} needs dask-jobqueue: install tiledenoise[hpc]") from None
    kind = getattr(dask_jobqueue, f"{cluster.kind.upper()}Cluster")
    if not shutil.which(command := kind.job_cls.submit_command):
        raise FileNotFoundError(
            f"{command} is not on the PATH: run this where {cluster.kind} jobs are submitted"
        )
    options = queue_options(cluster)
    if "host" in options["scheduler_options"]:
        progress.say("jobs can reach this run from this machine only; set cluster.interface for other nodes")
    if cluster.logs:
        Path(cluster.logs).mkdir(parents=True, exist_ok=True)
    queue = kind(**options)
    stack.callback(_close, queue)
    jobs = cluster.workers or 1
    # Each window of work asks for a worker, however short it is, since many more will follow it.
    least = jobs if cluster.min_workers is None else max(cluster.min_workers, 1)

    async def submitted() -> None:
        queue.scale(jobs=least)
        await queue

    try:
        queue.sync(submitted)
    except (RuntimeError, ValueError) as error:
        raise OSError(f"{command} refused the job: {str(error).rpartition('stderr:')[2].strip()}") from None
    # A fixed cluster adapts too, which replaces jobs that reach their time limit.
    queue.adapt(minimum_jobs=least, maximum_jobs=jobs, target_duration="1ms", wait_count=30)
    return queue


def queue_options(cluster: Cluster) -> dict[str, Any]:
    """The arguments of a dask-jobqueue cluster. Each job is one process."""
    import dask
    from distributed.security import Security

    def configured(key: str) -> Any:
        return dask.config.get(f"jobqueue.{cluster.kind}.{key}", None)

    threads = cluster.threads or configured("cores") or 1
    interface = cluster.interface or configured("interface")
    scheduler = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    worker = [
        "--no-dashboard",
        "--dashboard-address",
        f"{LOOPBACK}:0",
        *(() if interface else ("--host", LOOPBACK)),
    ]
    options = {
        "cores": threads,
        "processes": 1,
        "memory": cluster.memory or configured("memory") or f"{1 + threads}GB",
        "queue": cluster.queue,
        "account" if cluster.kind in ("slurm", "pbs") else "project": cluster.account,
        "walltime": cluster.walltime,
        "log_directory": cluster.logs,
        "job_name": "tiledenoise",
        "interface": interface,
        "silence_logs": logging.CRITICAL,
        "scheduler_options": scheduler | ({} if interface else {"host": LOOPBACK}),
        "worker_extra_args": [*(configured("worker-extra-args") or ()), *worker],
    }
    if interface:
        # Whoever can reach a scheduler can run code as its user, so beyond loopback it demands a key.
        own: Any = Security()
        options["security"] = own if own.tls_ca_file else True
        options["shared_temp_directory"] = configured("shared-temp-directory") or cluster.logs or "~"
    return options


def _wait(client: Any, count: int, patience: float | None) -> None:
    deadline = time.monotonic() + (patience or float("inf"))
    while (present := len(client.nthreads())) < count:
        if time.monotonic() > deadline:
            raise TimeoutError(f"{present} of {count} workers joined the scheduler in {patience:g} s")
        time.sleep(0.05)


@contextmanager
def _watched(client: Any, patience: float | None) -> Iterator[list[str]]:
    """Close the client once it has long had no worker, which ends every wait. Yields a list for why."""
    reasons: list[str] = []
    over = threading.Event()

    def watch(patience: float) -> None:
        seen = time.monotonic()
        with suppress(Exception):  # The work meets the same failure, and reports it.
            while not over.wait(1):
                if client.nthreads():
                    seen = time.monotonic()
                elif time.monotonic() - seen > patience + 1:
                    reasons.append(f"the scheduler has had no worker for {patience:g} s")
                    _close(client)
                    return

    if patience:
        threading.Thread(target=watch, args=[patience], daemon=True).start()
    try:
        yield reasons
    finally:
        over.set()


def is_cluster_failure(error: BaseException, client: Any) -> bool:
    """Whether `error` means that no more work can be done, and not that one file is bad."""
    if client is None:
        return False
    from distributed.comm import CommClosedError

    return client.status != "running" or isinstance(error, CancelledError | CommClosedError)


@contextmanager
def _explained(client: Any, reasons: list[str]) -> Iterator[None]:
    address = client.scheduler.address
    try:
        yield
    except Exception as error:
        if not is_cluster_failure(error, client):
            raise
        lost = ConnectionError(reasons[0] if reasons else f"lost the scheduler at {address}")
        for note in getattr(error, "__notes__", ()):
            lost.add_note(note)
        raise lost from error
