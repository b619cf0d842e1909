import os
import re
import subprocess
from collections import defaultdict


def output_of(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_mkl_chooses_its_kernels_by_instruction_set(build):
    """Left to itself, it names none on another maker's processor."""
    command = [build / "bin/sla2", "bench", "step", "--grid=1x4x4", "--dim=64", "--heads=1", "--repeats=1"]
    log = subprocess.run(command, capture_output=True, text=True, check=True, env=os.environ | {"MKL_VERBOSE": "1"})
    assert "Advanced Vector Extensions" in log.stdout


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
