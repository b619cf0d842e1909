"""Runs jobs on random models, and prints their memory beside the estimate, or the cost of saving or sharing cores."""

import argparse
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

JOB = """\
threads: 1
model: {new: {dim: 1024, heads: 8, layers: 18}, vae: pixels, text_encoder: google/flan-t5-small}
data: {path: clips, cache: cache, size: 128x128, frames: 5}
finetune: {steps: 2, batch: 4}
evaluate: {timesteps: 1, held_out_prompts: 0}
"""
LONG = ["model.new={dim: 256, heads: 2, layers: 6}", "data.size=640x480", "data.frames=33", "finetune.batch=1"]
MEMORY_JOBS = {
    "311M, 1 rank": [],
    "311M, 4 ranks, shard: full": ["ranks=4", "parallel.shard=full"],
    "311M, 2 ranks, shard: optimizer": ["ranks=2", "parallel.shard=optimizer"],
    "311M, LoRA": ["finetune.lora.rank=32"],
    "10,800 tokens": LONG,
    "10,800 tokens, bfloat16": [*LONG, "precision=bfloat16"],
    "10,800 tokens, recompute": [*LONG, "parallel.recompute=true"],
    "10,800 tokens, sequence: 2": [*LONG, "ranks=2", "parallel.sequence=2"],
}


class Jobs:
    def __init__(self, programs: Path, folder: Path) -> None:
        self.programs = programs
        self.folder = folder
        (folder / "job.yaml").write_text(JOB)
        (folder / "clips").mkdir()
        for pattern in ("testsrc", "testsrc2", "smptebars"):
            source = ["-f", "lavfi", "-i", f"{pattern}=size=640x480:rate=16", "-frames:v", "33"]
            subprocess.run(["ffmpeg", "-nostdin", "-v", "error", *source, folder / f"clips/{pattern}.mp4"], check=True)
            (folder / f"clips/{pattern}.txt").write_text(f"The test picture {pattern}.")

    def arguments(self, output: str, settings: list[str]) -> list[str]:
        return [str(self.folder / "job.yaml"), *(f"--set={setting}" for setting in [f"output={output}", *settings])]

    def memory(self, settings: list[str]) -> tuple[float, float]:
        """The estimate, and the largest peak of any process, in GiB."""
        with tempfile.TemporaryDirectory(dir=self.folder) as output:
            arguments = self.arguments(output, settings)
            check = subprocess.check_output([self.programs / "sla2", "check", "--json", *arguments])
            timed = ["/usr/bin/time", "--format=%M", str(self.programs / "sla2"), "run", *arguments]
            log = subprocess.run(timed, capture_output=True, text=True, check=True).stderr
        return json.loads(check)["memory_per_rank_gib"], int(log.split()[-1]) / 2**20


def report_memory(jobs: Jobs, pattern: str) -> None:
    print(f"{'JOB':<34}{'ESTIMATE':>9}{'PEAK':>7}{'ERROR':>7}")
    for name, settings in MEMORY_JOBS.items():
        if re.search(pattern, name):
            estimate, peak = jobs.memory(settings)
            print(f"{name:<34}{estimate:9.2f}{peak:7.2f}{estimate / peak - 1:+7.0%}", flush=True)


def time_copy(size: int) -> float:
    source, target = torch.ones(2, size // 4)
    start = time.perf_counter()
    target.copy_(source)
    return time.perf_counter() - start


def report_saving(jobs: Jobs) -> None:
    threads = len(os.sched_getaffinity(0))
    torch.set_num_threads(threads)
    output = jobs.folder / "saving"
    settings = ["model.new.layers=6", f"threads={threads}", "finetune={steps: 36, batch: 1, checkpoint_every: 12}"]
    command = [str(jobs.programs / "sla2-engine"), *jobs.arguments(str(output), settings)]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    size = sum(file.stat().st_size for file in max(output.glob("checkpoints/*")).iterdir())
    print(f"The state is {size / 2**30:.2f} GiB; a plain copy of as much takes {time_copy(size):.3f} s")

    seconds = [json.loads(line)["seconds"] for line in (output / "metrics.jsonl").read_text().splitlines()]
    calm = statistics.median(seconds[1:12])
    for step, stall, writing in re.findall(r"saved step (\d+): .* for (\S+) s, and writing took (\S+) s", log)[:-1]:
        during: list[float] = []
        for later in seconds[int(step) :]:
            if sum(during) < float(writing):
                during.append(later)
        print(f"Step {step}: stall {stall} s, write {writing} s, steps meanwhile {statistics.mean(during) / calm:.2f}x")


def report_sharing(jobs: Jobs) -> None:
    """Two ranks of two threads on two cores, alone and beside a process that never rests."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    settings = ["model.new={dim: 128, heads: 2, layers: 4}", "data.size=256x256", "data.frames=13"]
    settings += ["ranks=2", "threads=2", "finetune={steps: 10, batch: 2}"]

    def step_seconds(variables: dict[str, str]) -> float:
        with tempfile.TemporaryDirectory(dir=jobs.folder) as output:
            command = [str(jobs.programs / "sla2"), "run", *jobs.arguments(output, settings)]
            subprocess.run(command, env=os.environ | variables, capture_output=True, check=True)
            lines = Path(output, "metrics.jsonl").read_text().splitlines()
        return statistics.median(float(json.loads(line)["seconds"]) for line in lines)

    for name, variables in {"sla2's spinning": {}, "libgomp's": {"GOMP_SPINCOUNT": "300000"}}.items():
        alone = step_seconds(variables)
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
            try:
                beside = step_seconds(variables)
            finally:
                busy.kill()
        print(f"With {name}, a step takes {alone:.3f} s alone and {beside:.3f} s beside it", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("subject", choices=["memory", "saving", "sharing"])
    parser.add_argument("--only", default="", help="a pattern for the names of the memory jobs to run")
    parser.add_argument("--programs", type=Path, default=Path(__file__).resolve().parents[1] / "build/bin")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        jobs = Jobs(options.programs, Path(folder))
        if options.subject == "memory":
            report_memory(jobs, options.only)
        elif options.subject == "saving":
            report_saving(jobs)
        else:
            report_sharing(jobs)


if __name__ == "__main__":
    main()
