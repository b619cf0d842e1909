"""Measures what an upload and a fetch of one large file add to the memory of the coordinator and of `sla2`.

It runs over TLS on loopback, needs twice the file's size in the temporary folder, and removes what it wrote.
"""

import argparse
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

MIB = 2**20


def memory_mib(pid: int, field: str) -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{field}:")) / 1024


def measure(name: str, command: list[str | Path], coordinator: int, idle_mib: float) -> str:
    """Prints the figures, and gives the command's output."""
    start = time.monotonic()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status != 0:
        raise SystemExit(f"the {name} failed")
    print(
        f"{name}: {time.monotonic() - start:.0f} s; the coordinator's peak is"
        f" {memory_mib(coordinator, 'VmHWM') - idle_mib:.0f} MiB over its idle {idle_mib:.0f} MiB;"
        f" sla2's peak is {usage.ru_maxrss / 1024:.0f} MiB"
    )
    return output


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gib", type=float, default=4)
    parser.add_argument("--bin", type=Path, default=Path(__file__).parents[1] / "build/bin")
    arguments = parser.parse_args()
    sla2: Path = arguments.bin / "sla2"
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for name in "storage", "recordings":
            (folder / name).mkdir()
        (folder / "recordings/small.safetensors").touch()
        # A file of holes costs the sender no disk. Nothing on the way compresses it.
        with (folder / "recordings/large.safetensors").open("wb") as large:
            large.truncate(int(arguments.gib * 1024 * MIB))
        (folder / "job.yaml").write_text("calibrate: {recordings: recordings, sparsity: 0.9}\n")
        subprocess.run([sla2, "credentials", folder / "keys"], check=True, stdout=subprocess.DEVNULL)
        command = [arguments.bin / "sla2-coordinator", "--listen=127.0.0.1:0", "--state", folder / "state"]
        command += ["--storage", folder / "storage", "--credentials", folder / "keys/coordinator"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as coordinator:
            try:
                assert coordinator.stdout
                address = coordinator.stdout.readline().split()[-1]
                flags: list[str | Path] = ["--coordinator", address, "--credentials", folder / "keys/user"]
                idle = memory_mib(coordinator.pid, "VmRSS")
                submit: list[str | Path] = [sla2, "submit", "--upload", "--json", folder / "job.yaml", *flags]
                job = json.loads(measure("upload", submit, coordinator.pid, idle))

                # No worker runs the job, so the uploaded file stands in for a result.
                output = Path(job["output"])
                output.mkdir(parents=True)
                (output / "job.json").touch()
                (output / "large").hardlink_to(next(folder.glob("storage/uploads/**/large.safetensors")))
                measure("fetch", [sla2, "fetch", job["id"], folder / "fetched", "large", *flags], coordinator.pid, idle)
            finally:
                coordinator.kill()


if __name__ == "__main__":
    main()
