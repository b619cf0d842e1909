"""Stands in for `sla2-engine rank --assignment FILE`, and does what the test's script says.

The folder <output>.fake holds script.json, which maps patterns of "task.attempt.rank" to lists of actions. A rank
follows the first that matches, and then exits with 0. It leaves its traces in the same folder.
"""

import fnmatch
import json
import os
import signal
import sys
import threading
import time
from pathlib import Path


def read_varint(data, at):
    value = shift = 0
    while True:
        value |= (data[at] & 0x7F) << shift
        at, shift = at + 1, shift + 7
        if data[at - 1] < 0x80:
            return value, at


def read_fields(data):
    """The last value of each field of a protobuf message, by number."""
    fields, at = {}, 0
    while at < len(data):
        key, at = read_varint(data, at)
        if key & 7 == 0:
            fields[key >> 3], at = read_varint(data, at)
            continue
        size, at = read_varint(data, at) if key & 7 == 2 else ({1: 8, 5: 4}[key & 7], at)
        fields[key >> 3], at = data[at : at + size], at + size
    return fields


class Rank:
    """Each public method is an action."""

    def __init__(self, assignment):
        self._folder = Path(read_fields(assignment[1])[2].decode() + ".fake")
        self._name = f"{read_fields(assignment[2])[1].decode()}.{assignment[4]}.{assignment.get(5, 0)}"
        self._facts = {
            "pid": os.getpid(),
            "parent": os.getppid(),
            "group": os.getpgrp(),
            "job_id": assignment[3].decode(),
            "host": assignment[6].decode(),
            "threads": assignment[7],
            "slot": assignment.get(8, 0),
            "ranks": read_fields(assignment[2])[4],
            "gpu": assignment.get(9),
            "storage": assignment.get(10, b"").decode(),
            "visible_gpus": os.environ.get("CUDA_VISIBLE_DEVICES"),
            "descendants": [],
        }
        self._works = True
        self._compute_seconds = 1.75

    def _run(self):
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        self.on_sigterm("save")
        script = json.loads((self._folder / "script.json").read_text())
        actions = next((actions for pattern, actions in script.items() if fnmatch.fnmatch(self._name, pattern)), [])
        self.event({"pulse": {}})
        threading.Thread(target=self._pulse, daemon=True).start()
        self._trace("started")
        for action, *arguments in actions:
            getattr(self, action)(*arguments)

    def _pulse(self):
        work = 0
        while True:
            work += self._works
            memory = {"memoryBytes": 1000, "gpuMemoryBytes": 80 << 30}
            self.event({"pulse": memory | {"work": work, "computeSeconds": self._compute_seconds}})
            time.sleep(0.2)

    def _trace(self, kind):
        draft = self._folder / f"draft-{os.getpid()}-{kind}"
        draft.write_text(json.dumps(self._facts))
        draft.rename(self._folder / f"{self._name}.{kind}")

    def _save(self, *_):
        self._trace("saved")
        os._exit(3)

    def on_sigterm(self, reaction):
        reactions = {"save": self._save, "ignore": lambda *_: self._trace("asked"), "die": signal.SIG_DFL}
        signal.signal(signal.SIGTERM, reactions[reaction])

    def work(self, works):
        """Whether its pulses show work from now on."""
        self._works = works

    def compute(self, seconds):
        """The time that its pulses give for a step from now on."""
        self._compute_seconds = seconds

    def sleep(self, seconds):
        time.sleep(seconds)

    def log(self, text):
        os.write(2, text.encode(errors="surrogateescape") + b"\n")

    def flood(self, lines):
        with os.fdopen(os.dup(1), "w") as stream:
            stream.writelines(f"line {number}\n" for number in range(lines))

    def event(self, event):
        os.write(3, json.dumps(event).encode() + b"\n")

    def hold(self, gate="end"):
        """Waits until the test opens the gate."""
        self._trace(f"at-{gate}")
        while not (self._folder / f"open-{gate}").exists():
            time.sleep(0.02)

    def outlive(self, other):
        """Waits for the death of another rank, as a peer in a collective would."""
        trace = self._folder / f"{other}.started"
        while not trace.exists() or Path(f"/proc/{json.loads(trace.read_text())['pid']}").exists():
            time.sleep(0.002)

    def breed(self):
        """Starts a child, and a grandchild that is an orphan in a session of its own. Both ignore SIGTERM."""
        reader, writer = os.pipe()
        for escapes in (False, True):
            if os.fork() == 0:
                signal.signal(signal.SIGTERM, signal.SIG_IGN)
                if escapes:
                    os.setsid()
                    if os.fork() != 0:
                        os._exit(0)
                os.write(writer, str(os.getpid()).encode())
                time.sleep(600)
                os._exit(0)
            self._facts["descendants"].append(int(os.read(reader, 32)))

    def exit(self, status):
        os._exit(status)

    def crash(self):
        os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    if sys.argv[1:3] != ["rank", "--assignment"]:
        print(json.dumps(sys.argv[1:]))
        sys.exit(7)
    Rank(read_fields(Path(sys.argv[3]).read_bytes()))._run()
