"""Detects a cluster that cannot do any work. Dask itself would wait for ever on absent or paused workers."""

import time
from pathlib import Path
from typing import Any

from saf_cli.jobs.dask import worker as tasks
from saf_cli.jobs.tiling.budget import describe_bytes
from saf_cli.jobs.tiling.passes import ClusterError
from saf_cli.messages import describe_duration, note

FIRST_WORKER_SECONDS = 6.0
RETURN_SECONDS = 30.0  # how long the cluster may be without workers, as while one is restarted
QUEUE_SECONDS = 600.0  # the same where a manager gets its workers from a batch system or a cloud
PAUSED_SECONDS = 15.0  # how long a paused worker may take to free its memory, once it runs no task
POLL_SECONDS = 1.0


class Monitor:
    """`managed` says that a cluster manager stands behind the scheduler, which may start workers on demand.

    `witness` is a new folder in the output folder. A worker that does not see it would write to some other disk.
    """

    def __init__(self, client: Any, address: str, witness: Path) -> None:
        self._client, self._address, self._witness = client, address, witness
        self._workers: dict[str, dict[str, Any]] = {}
        self._paused_since: dict[str, float] = {}
        self._next_poll = 0.0
        manager = self._ask(client.get_metadata, ["cluster-manager-info"], {})
        self.managed = bool(manager)
        self._queued = self.managed and not manager.get("type", "").endswith(".LocalCluster")

    def threads(self) -> int:
        """The number of threads on the workers that accept tasks. It may be 0 for a while."""
        self._poll()
        return sum(worker["nthreads"] for worker in self._workers.values() if worker["status"] == "running")

    def await_workers(self, *, first: bool = False) -> None:
        """Return once a worker runs or may soon resume. An adaptive cluster starts none unless a task is waiting."""
        seconds = FIRST_WORKER_SECONDS if first and not self.managed else RETURN_SECONDS
        seconds = QUEUE_SECONDS if self._queued else seconds
        deadline = time.monotonic() + seconds
        self._poll()
        if self.managed and not self._workers:
            note(f"Waiting up to {describe_duration(seconds)} for a worker to start.")
        while not self._workers:
            if time.monotonic() > deadline:
                raise ClusterError(f"the cluster has no workers; start some with `dask worker {self._address}`")
            time.sleep(POLL_SECONDS / 10)
            self._poll()
        if len(self._stalled()) == len(self._workers):
            limit = max(worker["memory_limit"] for worker in self._workers.values())
            raise ClusterError(
                f"Dask has paused every worker, near its memory limit of {describe_bytes(limit)}; restart them with a "
                "higher --memory-limit or lower saf's --max-memory, and resume with --skip-existing"
            )

    def stalled_tasks(self) -> set[str]:
        """The keys of the tasks that wait on a paused worker, from which Dask does not take them back."""
        if not (stalled := self._stalled()):
            return set()
        processing = self._ask(self._client.processing)
        return {key for address in stalled for key in processing.get(address, ())}

    def lost(self) -> ClusterError:
        return ClusterError(f"the scheduler at {self._address} is gone; restart it, and resume with --skip-existing")

    def _stalled(self) -> list[str]:
        return [address for address, since in self._paused_since.items() if time.monotonic() - since > PAUSED_SECONDS]

    def _poll(self) -> None:
        if self._workers and time.monotonic() < self._next_poll:
            return
        # Some releases of `Client.scheduler_info` list only five workers, and others hide a lost scheduler.
        workers = self._ask(lambda: self._client.sync(self._client.scheduler.identity))["workers"]
        self._check_newcomers([address for address in workers if address not in self._workers])
        now = time.monotonic()
        self._paused_since = {
            address: self._paused_since.get(address, now)
            for address, worker in workers.items()
            if worker["status"] == "paused" and not worker["metrics"].get("task_counts", {}).get("executing")
        }
        self._workers, self._next_poll = workers, now + POLL_SECONDS

    def _check_newcomers(self, addresses: list[str]) -> None:
        if not addresses:
            return
        self._check_versions()
        answers = self._ask(self._client.run, tasks.sees, self._witness, workers=addresses, on_error="return")
        for address, seen in answers.items():
            if seen is False:
                raise ClusterError(
                    f"the worker at {address} does not see {self._witness.parent}; give -o a folder that all "
                    "machines share under the same path"
                )

    def _check_versions(self) -> None:
        """Dask reports them without running any code of ours, which would crash another version of Python."""
        found = self._ask(self._client.get_versions, packages=["saf_cli"])
        python, saf = _versions(found["client"])
        machines = {f"the worker at {address}": report for address, report in found["workers"].items()}
        for machine, report in (machines | {f"the scheduler at {self._address}": found["scheduler"]}).items():
            its_python, its_saf = _versions(report)
            if its_python != python:
                raise ClusterError(
                    f"{machine} runs Python {its_python}, and this machine Python {python}; use one version on all"
                )
            if its_saf != saf:
                raise ClusterError(f"{machine} lacks saf {saf}; install it on every machine")

    def _ask(self, call: Any, *arguments: Any, **keywords: Any) -> Any:
        try:
            return call(*arguments, **keywords)
        except Exception as error:
            raise self.lost() from error


def _versions(report: dict[str, Any]) -> tuple[str, str | None]:
    """Those of Python, without its patch level, and of saf."""
    return ".".join(report["packages"]["python"].split(".")[:2]), report["packages"]["saf_cli"]
