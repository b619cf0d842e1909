import re
import shutil
import subprocess
from pathlib import Path

import pytest
from huggingface_hub import try_to_load_from_cache

from deploy.manifests import ROOT, render
from deploy.pods import Pods


@pytest.fixture(scope="session")
def examples(tmp_path_factory):
    """A folder with the files that docs/deploy.md tells its reader to write."""
    folder = tmp_path_factory.mktemp("examples")
    (folder / "deploy").symlink_to(ROOT / "deploy")
    for file, text in re.findall("Write `(.*?)`.*?```yaml\n(.*?)```", (ROOT / "docs/deploy.md").read_text(), re.S):
        (folder / file).parent.mkdir()
        (folder / file).write_text(text)
    return folder


@pytest.fixture
def start_cluster(build, tmp_path):
    """Starts an overlay's pods, with /storage/job.yaml and all that it needs on their volume."""
    clusters = []

    def start(overlay):
        pods = Pods(build, render(overlay), tmp_path)
        clusters.append(pods)
        subprocess.run([Path(__file__).with_name("make_job.sh"), pods.storage], check=True)
        encoder = Path(try_to_load_from_cache("google/flan-t5-small", "config.json")).parents[2]
        shutil.copytree(encoder, pods.storage / "huggingface/hub" / encoder.name, symlinks=True)
        pods.start()
        return pods

    yield start
    for pods in clusters:
        pods.close()
        shutil.rmtree(pods.storage / "huggingface")
