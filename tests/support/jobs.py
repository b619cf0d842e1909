"""Runs job files with the real programs, and reads what they leave."""

import hashlib
import json
import os
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from support.tripwire import Tripwire

MPIRUN = ["mpirun", "--allow-run-as-root", "--oversubscribe", "--mca", "btl", "self,vader", "-n"]


def children(pid):
    """Threads and processes may end while they are read, as a save's does once its checkpoint is there."""
    found = []
    with suppress(FileNotFoundError, ProcessLookupError):
        for thread in os.listdir(f"/proc/{pid}/task"):
            with suppress(FileNotFoundError, ProcessLookupError):
                found += map(int, Path(f"/proc/{pid}/task/{thread}/children").read_text().split())
    return found


def descendants(pid):
    direct = children(pid)
    return [*direct, *(deeper for child in direct for deeper in descendants(child))]


def timeless(figures):
    """A report, or a part of one, without the times in it."""
    if isinstance(figures, list):
        return [timeless(item) for item in figures]
    if isinstance(figures, dict):
        return {key: timeless(value) for key, value in figures.items() if not key.endswith("seconds")}
    return figures


def flags_of(settings):
    return [word for setting in settings for word in ([setting] if setting.startswith("--") else ["--set", setting])]


def link_if_large(source, target):
    if Path(source).stat().st_size > 2**20:
        Path(target).symlink_to(source)
    else:
        shutil.copy2(source, target)


class JobFolder:
    def __init__(self, build, folder, text):
        self.bin = build / "bin"
        self.file = folder / "job.yaml"
        self.output = folder / "out"
        self.file.write_text(text + "output: out\n")

    def copy_output_of(self, other):
        """The text encoder is linked, as an export links it."""

        def copy(source, target):
            if "text_encoder" in Path(source).parts:
                Path(target).symlink_to(source)
            else:
                shutil.copy2(source, target)

        shutil.copytree(other.output, self.output, symlinks=True, copy_function=copy)

    def command(self, *settings, engine=False):
        program = [self.bin / "sla2-engine"] if engine else [self.bin / "sla2", "run"]
        return [*program, self.file, *flags_of(settings)]

    def run(self, *settings, status=0, engine=False):
        """Runs to the end, through `sla2 run` or in one engine process, and returns standard error."""
        done = subprocess.run(self.command(*settings, engine=engine), capture_output=True, text=True, timeout=900)
        assert done.returncode == status, done.stderr
        return done.stderr

    def sla2(self, *arguments, status=0):
        done = subprocess.run([self.bin / "sla2", *arguments], capture_output=True, text=True, timeout=300)
        assert done.returncode == status, done.stderr
        return done.stderr if status else done.stdout

    def check(self, *settings):
        return json.loads(self.sla2("check", "--json", self.file, *flags_of(settings)))

    def fates(self, *settings):
        """What `sla2 check` says will become of each task that is not simply kept."""
        tasks = self.check(*settings)["tasks"]
        return {task["name"]: task["fate"] for task in tasks if task["fate"] != "kept" and task["stage"] != "prepare"}

    def copy_to(self, folder):
        """With its inputs, which thus have other paths."""
        shutil.copytree(self.file.parent, folder, dirs_exist_ok=True, copy_function=link_if_large)
        return JobFolder(self.bin.parent, folder, self.file.read_text().removesuffix("output: out\n"))

    def start_until(self, path, command=None):
        """Starts the job, and returns its process once it has published `path`."""
        process = subprocess.Popen(command or self.command(), stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
        deadline = time.monotonic() + 600
        while not any(self.output.glob(path)):
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.002)
        return process

    @contextmanager
    def frozen_at(self, path):
        """Gives the ranks' processes, with the one frozen that has just published `path`. Then it runs to the end."""
        wire = Tripwire(self.bin.parent, self.file.parent)
        wire.set(self.output, path)
        log = self.file.with_suffix(".log")
        with (
            log.open("w") as stream,
            subprocess.Popen(self.command(), stdout=stream, stderr=stream, env=os.environ | wire.environment) as run,
        ):
            try:
                frozen = wire.await_frozen(600)
                yield [rank for keeper in children(run.pid) for rank in children(keeper)]
                with suppress(ProcessLookupError):
                    os.kill(frozen, signal.SIGCONT)
                assert run.wait(600) == 0, log.read_text()
            finally:
                run.kill()

    def report(self):
        return json.loads((self.output / "report.json").read_text())

    def steps(self, stage=None):
        lines = map(json.loads, (self.output / "metrics.jsonl").read_text().splitlines())
        return [line for line in lines if stage in (None, line["stage"])]

    def outcome(self):
        """All that must not depend on interruptions: every weight's bytes, every loss and the report."""
        patterns = [
            "routers/**/*.safetensors",
            "model/transformer*/*",
            "model/sla2*/*",
            "model/intervals*",
            "samples/*",
        ]
        files = [file for pattern in patterns for file in self.output.glob(pattern)]
        checkpoints = [*self.output.glob("checkpoints/**/step-*"), *self.output.glob("tasks/few_step*/checkpoints/*")]
        for folder in {checkpoint.parent for checkpoint in checkpoints}:
            files += max(folder.glob("step-*")).iterdir()
        digests = {str(file.relative_to(self.output)): hashlib.sha256(file.read_bytes()).hexdigest() for file in files}
        return (
            digests,
            [step | {"seconds": None, "phases": None} for step in self.steps()],
            timeless(self.report()),
        )
