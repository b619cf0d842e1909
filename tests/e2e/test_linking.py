import os
import re
import subprocess
from collections import defaultdict

import pytest


def output_of(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_mkl_chooses_its_kernels_by_instruction_set(build):
    """Left to itself, it names none on another maker's processor."""
    command = [build / "bin/sla2", "bench", "step", "--grid=1x4x4", "--dim=64", "--heads=1", "--repeats=1"]
    log = subprocess.run(command, capture_output=True, text=True, check=True, env=os.environ | {"MKL_VERBOSE": "1"})
    assert "Advanced Vector Extensions" in log.stdout


@pytest.mark.parametrize(
    ("given", "spins"), [({}, "500"), ({"GOMP_SPINCOUNT": "7"}, "7"), ({"OMP_WAIT_POLICY": "passive"}, "0")]
)
def test_openmp_spins_briefly_unless_told_otherwise(build, given, spins):
    """It is started by its bare name, as from a shell."""
    kept = {name: value for name, value in os.environ.items() if "OMP_" not in name}
    variables = kept | given | {"OMP_DISPLAY_ENV": "verbose", "PATH": str(build / "bin")}
    done = subprocess.run(["sla2-engine", "--version"], capture_output=True, text=True, check=True, env=variables)
    assert re.findall(r"GOMP_SPINCOUNT = '(\d+)'", done.stderr) == [spins]
    assert done.stdout.startswith("sla2-engine ")


def test_no_library_of_the_engine_overruns_anothers_variable(build):
    """All that define a name share the first definition, so that one must be the largest."""
    engine = build / "bin/sla2-engine"
    sizes = defaultdict(list)
    for file in [engine, *re.findall(r"=> (/\S+)", output_of("ldd", engine))]:
        symbols = output_of("nm", "--dynamic", "--defined-only", "--print-size", file)
        for size, name in re.findall(r"^\w+ (\w+) [BD] (\S+)$", symbols, re.MULTILINE):
            sizes[name].append(int(size, 16))
    assert len(sizes["FLAGS_minloglevel"]) > 1
    assert {name: found for name, found in sizes.items() if found[0] < max(found)} == {}
