"""Renders the Kustomize folders, and finds things in the result."""

import functools
import subprocess
import sys
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[2]
MONITORING = ROOT / "deploy/monitoring"
OVERLAYS = sorted((ROOT / "deploy/kubernetes/overlays").iterdir())


@functools.cache
def _rendered(folder):
    kubectl = Path(sys.executable).with_name("kubectl")
    return subprocess.run([kubectl, "kustomize", folder], stdout=subprocess.PIPE, text=True, check=True).stdout


def render(folder):
    return list(yaml.safe_load_all(_rendered(folder)))


def of_kind(objects, *kinds):
    return [each for each in objects if each["kind"] in kinds]


def workload(objects, name):
    (found,) = (each for each in of_kind(objects, "Deployment", "StatefulSet") if each["metadata"]["name"] == name)
    return found


def container(workload):
    (only,) = workload["spec"]["template"]["spec"]["containers"]
    return only


def selects(labels, workload):
    return labels.items() <= workload["spec"]["template"]["metadata"]["labels"].items()


def port_number(workload, name):
    (number,) = (port["containerPort"] for port in container(workload)["ports"] if port["name"] == name)
    return number
