"""`sla2.apply` under diffusers' context parallelism, on four processes."""

import json
import os
import subprocess
import sys

import pytest

from python import context_parallel

# On some processors a product's last bits depend on its number of rows, and a value then rounds the other way.
TOLERANCES = {"8 bits": 2e-3, "bfloat16": 2e-2}


@pytest.fixture(scope="module")
def ranks(sla2, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    # Neither threads nor a GPU survive a fork.
    environment = os.environ | {"OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": "", "GLOO_SOCKET_IFNAME": "lo"}
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    subprocess.run([sys.executable, context_parallel.__file__, folder], env=environment, check=True)
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(context_parallel.RANKS)]


@pytest.mark.parametrize("case", context_parallel.RIGHT)
def test_every_rank_has_the_result_of_one_process(ranks, case):
    assert all(outcomes[case] < TOLERANCES.get(case, 1e-5) for outcomes in ranks)


@pytest.mark.parametrize("words", context_parallel.REFUSED)
def test_every_rank_refuses(ranks, words):
    assert all(words in outcomes[words] for outcomes in ranks)
