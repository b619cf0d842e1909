"""What a wheel holds, laid out from the build folder. scripts/check_install.sh goes through pip itself."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
import tomllib

from deploy.manifests import ROOT

PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
COMMANDS = PYPROJECT["project"]["scripts"]
VERSION = re.search(PYPROJECT["tool"]["dynamic-metadata"][0]["regex"], (ROOT / "CMakeLists.txt").read_text())["value"]


@pytest.fixture
def site(build, tmp_path):
    """A site-packages with sla2 in it."""
    settings = PYPROJECT["tool"]["scikit-build"]["wheel"]
    for package in settings["packages"]:
        shutil.copytree(ROOT / package, tmp_path / Path(package).name)
    subprocess.run(["cmake", "--install", build, "--prefix", tmp_path / settings["install-dir"]], check=True)
    return tmp_path


def link_torch(site):
    for name in "torch", "nvidia":
        (site / name).symlink_to(Path(sysconfig.get_path("platlib")) / name)


def python(site, *arguments):
    return subprocess.run([sys.executable, "-c", *arguments], cwd=site, capture_output=True, text=True)


def run(site, command, *arguments):
    module, function = COMMANDS[command].split(":")
    return python(site, f"import {module}; {module}.{function}()", *arguments)


def test_programs_and_the_operator_find_their_libraries_where_they_are_installed(site):
    link_torch(site)
    assert run(site, "sla2-unpack", "--help").stdout.startswith("usage: sla2-unpack")
    for command in COMMANDS.keys() - {"sla2-unpack"}:
        assert run(site, command, "--version").stdout == f"{command} {VERSION}\n"
    for file in site / "sla2/bin/sla2-engine", *(site / "sla2/lib").iterdir():
        listing = subprocess.run(["ldd", file], capture_output=True, text=True, check=True).stdout
        found = re.findall(r"lib(?:sla2|torch|c10|nccl|cudart)\S* => (\S+)", listing)
        assert found and all(path.startswith(str(site)) for path in found), listing


def test_a_torch_in_another_folder_is_shown_to_the_loader(site):
    (site / "sla2/bin/sla2-engine").write_text('#!/bin/sh\necho "$LD_LIBRARY_PATH"\n')
    assert run(site, "sla2-engine").stdout.startswith(sysconfig.get_path("platlib") + "/torch/lib:")
    link_torch(site)
    assert run(site, "sla2-engine").stdout == os.environ.get("LD_LIBRARY_PATH", "") + "\n"


def test_programs_do_not_inherit_the_signals_that_python_ignores(site):
    (site / "sla2/bin/sla2-coordinator").write_text("#!/bin/sh\nkill -PIPE $$\n")
    assert run(site, "sla2-coordinator").returncode == -13


def test_a_missing_library_is_named_with_the_command_that_installs_it(site):
    engine = site / "sla2/bin/sla2-engine"
    engine.write_bytes(engine.read_bytes().replace(b"libzip.so.", b"libzap.so."))
    for command in "sla2", "sla2-worker", "sla2-engine":
        done = run(site, command, "--version")
        assert done.returncode == 2
        assert re.search(r"missing: libzap\.so\.\d+\. .*\n  sudo apt-get install .* libzip\d", done.stderr), done.stderr
    assert run(site, "sla2-coordinator", "--version").returncode == 0


def test_commands_say_so_if_only_the_operator_is_installed(site):
    shutil.rmtree(site / "sla2/bin")
    done = run(site, "sla2", "--version")
    assert done.returncode == 2 and "SLA2_OPERATOR_ONLY" in done.stderr


def test_a_build_names_all_missing_libraries_and_the_operator_needs_none(tmp_path):
    def configure(*flags):
        hidden = [f"-DCMAKE_DISABLE_FIND_PACKAGE_{name}=ON" for name in ("fmt", "yaml-cpp")]
        hidden.append(f"-DPKG_CONFIG_EXECUTABLE={tmp_path}/absent")
        command = ["cmake", "-S", ROOT, "-B", tmp_path, "-G", "Ninja", f"-DSLA2_PYTHON={sys.executable}"]
        return subprocess.run([*command, *hidden, *flags], capture_output=True, text=True)

    done = configure()
    assert done.returncode != 0
    named = set(re.search("sudo apt-get install (.*)", done.stderr)[1].split())
    assert named >= {"pkg-config", "libfmt-dev", "libyaml-cpp-dev", "libgrpc++-dev", "libavcodec-dev"}
    assert "libsqlite3-dev" not in named

    done = configure("-DSLA2_OPERATOR_ONLY=ON")
    assert done.returncode == 0, done.stderr


def test_the_lists_of_dependencies_agree():
    for_pip = (ROOT / "scripts/debian-packages.txt").read_text().partition("# For the tests")[0].splitlines()
    looked_for = re.findall(r'^sla2_find_\w+\("?([^ "]+)', (ROOT / "cmake/Dependencies.cmake").read_text(), re.M)
    assert set(";".join(looked_for).split(";")) <= set(for_pip)
