"""The operator beside a torch that is not the pinned one. scripts/check_install.sh builds it with a real one."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from deploy.manifests import ROOT

(PIN,) = re.findall("^torch==.*", (ROOT / "scripts/requirements.txt").read_text(), re.M)
OPERATOR_ONLY = {"cmake.define.SLA2_OPERATOR_ONLY": "ON"}
SITE = Path(sysconfig.get_path("platlib"))


def requirements(settings, folder, python=sys.executable, **environment):
    """What the backend tells pip of torch, for the build and for the wheel, and where it finds one."""
    script = (
        "import json, sys, sla2_backend as b; settings = json.loads(sys.argv[1]);"
        "b.prepare_metadata_for_build_wheel(sys.argv[2], settings);"
        "print(json.dumps([b.get_requires_for_build_wheel(settings), b._installed_torch()]))"
    )
    path = ":".join([str(ROOT / "python/build_backend"), *environment.pop("path", [])])
    command = [python, "-c", script, json.dumps(settings), folder]
    printed = subprocess.check_output(command, cwd=ROOT, env=os.environ | environment | {"PYTHONPATH": path}, text=True)
    to_build, found = json.loads(printed.splitlines()[-1])
    (metadata,) = folder.glob("*.dist-info/METADATA")
    to_run = re.findall("^Requires-Dist: ([^;\n]*)$", metadata.read_text(), re.M)
    shutil.rmtree(metadata.parent)
    assert {"numpy", "safetensors"} <= set(to_run)
    return *([each for each in needs if each.startswith("torch")] for needs in (to_build, to_run)), found


def test_the_whole_product_keeps_its_pin(tmp_path):
    for settings in None, {"cmake.define.SLA2_OPERATOR_ONLY": "OFF"}:
        assert requirements(settings, tmp_path)[:2] == ([PIN], [PIN])


def test_the_operator_takes_the_torch_that_pip_hides_from_the_build(tmp_path):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv"], check=True)
    (own,) = tmp_path.glob("venv/lib/*/site-packages")
    # As pip isolates: its own folder of build tools, and a sitecustomize that drops the environment's.
    tools = tmp_path / "tools"
    tools.mkdir()
    for name in "scikit_build_core*", "packaging", "pathspec":
        for package in SITE.glob(name):
            (tools / package.name).symlink_to(package)
    (tools / "sitecustomize.py").write_text(f"import sys; sys.path.remove({str(own)!r})")
    isolated = {"python": tmp_path / "venv/bin/python", "path": [str(tools)]}

    assert requirements(OPERATOR_ONLY, tmp_path, **isolated) == (["torch>=2.11"], ["torch>=2.11"], None)
    (own / "torch").mkdir()
    (own / "torch/__init__.py").touch()
    expected = [], ["torch>=2.11"], str(own / "torch")
    assert requirements(OPERATOR_ONLY, tmp_path, **isolated) == expected
    assert requirements(None, tmp_path, CMAKE_ARGS="-DSLA2_OPERATOR_ONLY=1", **isolated) == expected


def configure(folder, version, cuda):
    """Beside a torch that has the files of the pinned one, and says that it is another."""
    torch = folder / "site/torch"
    if not torch.exists():
        torch.mkdir(parents=True)
        for name in "include", "lib":
            (torch / name).symlink_to(SITE / "torch" / name)
    (torch / "version.py").write_text(f"__version__ = {version!r}\ncuda: Optional[str] = {cuda!r}\n")
    flags = "-DSLA2_OPERATOR_ONLY=ON", "-DSLA2_WITH_CUDA=REQUIRED"
    command = ["cmake", "-S", ROOT, "-B", folder / "build", "-GNinja", f"-DSLA2_TORCH_FOLDER={torch}", *flags]
    done = subprocess.run(command, capture_output=True, text=True)
    return done.returncode, " ".join(done.stderr.split())


def test_a_build_says_why_a_torch_does_not_do(tmp_path):
    for version, cuda, cause in [
        ("2.10.0+cu130", "13.0", "needs torch 2.11 or later, but .* has torch 2.10.0"),
        ("2.11.0+cu128", "12.8", r"nvcc is 13\.\S+, but torch is built for CUDA 12. Set CUDAToolkit_ROOT"),
        ("2.11.0+cpu", None, "is not built for CUDA"),
    ]:
        status, errors = configure(tmp_path, version, cuda)
        assert status != 0 and re.search(cause, errors), errors

    # As a script, which spares the search for the programs' other libraries.
    whole = ["cmake", f"-DPROJECT_SOURCE_DIR={ROOT}", f"-DSLA2_TORCH_FOLDER={tmp_path}/site/torch"]
    done = subprocess.run([*whole, "-P", ROOT / "cmake/LibTorch.cmake"], capture_output=True, text=True)
    assert f"lacks {PIN}" in " ".join(done.stderr.split())


def test_a_torch_without_nvidias_wheels_gets_the_toolkits_runtime(tmp_path):
    assert configure(tmp_path, "2.12.0a0+0123abc.nv26", "13.1") == (0, "")

    commands = subprocess.check_output(["ninja", "-C", tmp_path / "build", "-t", "commands", "sla2_cuda"], text=True)
    assert "libcudart.so" in commands and "libnccl" not in commands and "torch 2.12.0a0, CUDA 13" in commands


def test_the_operator_avoids_what_torch_2_11_takes_for_names_of_dimensions():
    # There {0, 1} is also a null pointer and a length, so the call is ambiguous. at::IntArrayRef{0, 1} is not.
    ambiguous = re.compile(r"\b(?:sum|mean|std|var|logsumexp|squeeze|norm)\((?:\w+, )?\{0, [^,{}]+\}")
    sources = [file for file in (ROOT / "kernels").rglob("*") if file.suffix in (".cpp", ".h")]
    assert sources and not [file for file in sources if ambiguous.search(file.read_text())]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (rb"for torch 2\.1\d", b"for torch 2.10", r"built for torch 2\.10\.\d, but this is torch 2\.1[1-9]"),
        (rb", CUDA 13\0", b", CUDA 12\0", "built for a torch with CUDA 12, but this one has CUDA 13"),
    ],
    ids=["torch", "CUDA"],
)
def test_a_library_for_another_torch_is_refused_before_it_is_loaded(build, tmp_path, old, new, cause):
    library = tmp_path / "libsla2_ops.so"
    # Without its first bytes it is no library, so any attempt to load it would fail otherwise.
    library.write_bytes(re.sub(old, new, (build / "lib/libsla2_ops.so").read_bytes()[4:]))
    environment = os.environ | {"PYTHONPATH": str(ROOT / "python"), "SLA2_LIBRARY": str(library)}
    done = subprocess.run([sys.executable, "-c", "import sla2"], env=environment, capture_output=True, text=True)
    assert re.search(f"ImportError: {library} was {cause}.*\n  pip install .*OPERATOR_ONLY", done.stderr), done.stderr
