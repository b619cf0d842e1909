"""Starts a coordinator and workers on loopback, and runs the CLI against them.

with Cluster(build, tmp_path) as cluster:
    cluster.start_worker(slots=2)
    job = cluster.submit("job.yaml", "--set", "ranks=2")
    cluster.sla2("wait", job)
"""

import json
import os
import select
import signal
import subprocess
import time
import urllib.request
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from support.ports import held_address

# Only a test that fails waits this long, so it can be generous to a loaded machine.
PATIENCE = 120.0

T = TypeVar("T")


def eventually(condition: Callable[[], T], timeout: float = PATIENCE, pause: float = 0.05) -> T:
    """The first true value of `condition`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout} s: {condition}"
        time.sleep(pause)
    return value


def state_of(pid: int) -> str | None:
    """Its letter, as in ps."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]
    except (FileNotFoundError, ProcessLookupError):
        return None


def is_alive(pid: int) -> bool:
    """A zombie is not."""
    return state_of(pid) not in (None, "Z")


def run_sla2(
    build: Path, *arguments: object, status: int | None = 0, timeout: float = PATIENCE, **options: Any
) -> subprocess.CompletedProcess[str]:
    """Runs the CLI, and checks its exit status unless `status` is None."""
    command = [str(build / "bin/sla2"), *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
    assert status is None or result.returncode == status, f"{command} gave {result.returncode}:\n{result.stderr}"
    return result


class Daemon:
    """A coordinator or a worker. Its log goes to a file."""

    def __init__(self, command: list[object], log: Path, environment: Mapping[str, str] | None = None) -> None:
        self.log = log
        with log.open("ab") as stream:
            self.process = subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=stream,
                bufsize=0,
                env=environment,
            )
        self.metrics_address = ""

    def read_address(self, prefix: str) -> str:
        stdout = self.process.stdout
        assert stdout and select.select([stdout], [], [], PATIENCE)[0], self.log.read_text()
        line = stdout.readline().decode()
        assert line.startswith(prefix), f"{line!r}\n{self.log.read_text()}"
        return line.removeprefix(prefix).strip()

    @cached_property
    def web_url(self) -> str:
        """Of a coordinator with --web."""
        return self.read_address("web page on ")

    def scrape(self) -> str:
        without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with without_proxy.open(f"http://{self.metrics_address}/metrics", timeout=PATIENCE) as response:
            return str(response.read().decode())

    def stop(self, sent: signal.Signals = signal.SIGTERM) -> int:
        """Returns the exit status."""
        self.process.send_signal(sent)
        return self.process.wait(PATIENCE)


class Cluster:
    """A running coordinator, and the workers that are started for it. Leaving the context kills them all.

    `flags` are the coordinator's. Without `engine`, workers run the real one. `credentials` is a folder that
    `sla2 credentials` has made.
    """

    def __init__(
        self, build: Path, folder: Path, *flags: object, engine: Path | None = None, credentials: Path | None = None
    ) -> None:
        self.build = build
        self.folder = folder
        self.state = folder / "state"
        self._held = ExitStack()
        self._flags = flags
        self._engine = engine
        self._credentials = credentials
        self._daemons: list[Daemon] = []
        self._clients: list[subprocess.Popen[Any]] = []

    def __enter__(self) -> "Cluster":
        self.folder.mkdir(parents=True, exist_ok=True)
        self.address = self._held.enter_context(held_address())
        try:
            self.start_coordinator()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._clients + [daemon.process for daemon in self._daemons]:
            with process:
                process.kill()
        self._held.close()

    def start_coordinator(self, *flags: object) -> Daemon:
        """After the first, each coordinator takes the address and the state of the last."""
        self.coordinator = self._start(
            "coordinator", "--listen", self.address, "--state", self.state, *(flags or self._flags)
        )
        assert self.coordinator.read_address("listening on ") == self.address
        self.coordinator.metrics_address = self.coordinator.read_address("metrics on ")
        return self.coordinator

    def restore(self, backup: Path) -> Daemon:
        """Kills the coordinator, and starts one with a new state folder in its place."""
        self.coordinator.stop(signal.SIGKILL)
        self.state = self.folder / f"state-{len(self._daemons)}"
        return self.start_coordinator(*self._flags, "--restore", backup)

    def start_worker(
        self,
        *flags: object,
        slots: int = 1,
        threads: int = 1,
        name: str = "",
        environment: Mapping[str, str] | None = None,
    ) -> Daemon:
        """Returns once the coordinator lists it."""
        name = name or f"worker-{len(self._daemons)}"
        earlier = {worker["id"] for worker in self.workers()}
        flags += ("--engine", self._engine) if self._engine else ()
        worker = self._start(
            "worker",
            "--coordinator",
            self.address,
            "--name",
            name,
            "--slots",
            slots,
            "--threads",
            threads,
            *flags,
            environment=environment,
        )
        worker.metrics_address = worker.read_address("metrics on ")
        eventually(lambda: any(w["name"] == name and w["id"] not in earlier for w in self.workers()))
        return worker

    def sla2(self, *arguments: object, **options: Any) -> subprocess.CompletedProcess[str]:
        """See run_sla2."""
        return run_sla2(self.build, *arguments, env=self._environment(), **options)

    def start_sla2(self, *arguments: object) -> subprocess.Popen[str]:
        """The CLI in the background, with its output in pipes."""
        command = [str(self.build / "bin/sla2"), *map(str, arguments)]
        pipe = subprocess.PIPE
        self._clients.append(subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True, env=self._environment()))
        return self._clients[-1]

    def submit(self, job_file: Path | str, *flags: object) -> str:
        return self.sla2("submit", job_file, *flags).stdout.strip()

    def show(self, job: str) -> Any:
        return json.loads(self.sla2("show", job, "--json").stdout)

    def task(self, job: str, name: str) -> Any:
        return next(task for task in self.show(job)["tasks"] if task["name"] == name)

    def jobs(self) -> Any:
        return json.loads(self.sla2("list", "--json").stdout)["jobs"]

    def workers(self) -> Any:
        return json.loads(self.sla2("workers", "--json").stdout)["workers"]

    def _environment(self) -> dict[str, str]:
        return self._environment_of("user") | {"SLA2_COORDINATOR": self.address}

    def _environment_of(self, role: str) -> dict[str, str]:
        folder = str(self._credentials / role) if self._credentials else ""
        # The tests count on processor slots, also on a machine with GPUs.
        return os.environ | {"SLA2_CREDENTIALS": folder, "CUDA_VISIBLE_DEVICES": ""}

    def _start(self, role: str, *flags: object, environment: Mapping[str, str] | None = None) -> Daemon:
        command = [self.build / f"bin/sla2-{role}", "--metrics", "127.0.0.1:0", *flags]
        log = self.folder / f"{role}-{len(self._daemons)}.log"
        self._daemons.append(Daemon(command, log, self._environment_of(role) | dict(environment or {})))
        return self._daemons[-1]
