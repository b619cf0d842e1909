"""The real programs, with the arguments, environment and volumes of the manifests."""

import contextlib
import http.client
import json
import signal
import ssl

import pytest

from deploy.manifests import OVERLAYS, container, render, workload
from deploy.pods import Pods
from support.cluster import PATIENCE, eventually


# On processors, the third is `gpu` over again; test_manifests.py holds it to that.
@pytest.mark.parametrize("overlay", [each for each in OVERLAYS if each.name != "rdma"], ids=lambda each: each.name)
def test_a_job_runs_on_two_pods_and_loses_no_step_to_an_eviction(start_cluster, overlay):
    pods = start_cluster(overlay)
    sla2 = pods.coordinator.sla2

    def finetune(job):
        return next(task for task in json.loads(sla2("show", job, "--json"))["tasks"] if task["name"] == "finetune")

    def has_stepped(job):
        assert json.loads(sla2("show", job, "--json"))["state"] in ("queued", "running"), sla2("logs", job)
        return finetune(job).get("last_step")

    # It cannot end before the eviction, and no checkpoint is due.
    endless = ["--set", "finetune.steps=1000000", "--set", "finetune.checkpoint_every=1000000"]
    job = sla2("submit", "/storage/job.yaml", *endless)
    eventually(lambda: has_stepped(job), 3 * PATIENCE)
    assert {rank["worker"] for rank in finetune(job)["ranks"]} == {worker.node for worker in pods.workers}
    workers = json.loads(sla2("workers", "--json"))["workers"]
    assert {worker["host"] for worker in workers} == {worker.address for worker in pods.workers}

    evicted = pods.workers[0].process
    evicted.send_signal(signal.SIGTERM)
    assert evicted.wait(PATIENCE) == 0
    eventually(lambda: finetune(job)["state"] == "waiting")
    stopped = finetune(job)
    assert stopped["saved_step"] == stopped["last_step"]["step"] and stopped["failures"] == 0
    sla2("cancel", job)

    pods.start_pod("sla2-worker")
    sla2("wait", sla2("submit", "/storage/job.yaml", "--set", "output=/storage/whole"))
    assert json.loads((pods.storage / "whole/report.json").read_text())["evaluate"]["tuned"] > 0


def test_the_service_leads_to_the_web_page(build, tmp_path):
    with Pods(build, render(OVERLAYS[0]), tmp_path) as pods:
        pods.start_pod("sla2-coordinator")
        trust = ssl.create_default_context(cafile=pods.secrets["sla2-user"] / "ca.crt")
        page = http.client.HTTPSConnection(pods.resolve("sla2-coordinator", 7421), context=trust, timeout=PATIENCE)
        with contextlib.closing(page):
            page.request("GET", "/")
            assert page.getresponse().getheader("Content-Type").startswith("text/html")


def test_a_drain_outlasts_a_rollout(build, tmp_path):
    with Pods(build, render(OVERLAYS[0]), tmp_path) as pods:
        pods.start()

        def workers():
            return json.loads(pods.coordinator.sla2("workers", "--json")).get("workers", [])

        def await_drained(expected):
            eventually(lambda: {worker["host"] for worker in workers()} == {pod.address for pod in expected})
            return [worker["host"] for worker in workers() if worker.get("drained")]

        assert await_drained(pods.workers) == []
        (name,) = (worker["name"] for worker in workers() if worker["host"] == pods.workers[0].address)
        pods.coordinator.sla2("drain", name)
        for pod in pods.workers:
            pod.process.terminate()
            assert pod.process.wait(PATIENCE) == 0
        successors = [pods.start_pod("sla2-worker", pod.node) for pod in pods.workers]
        assert await_drained(successors) == [successors[0].address]


@pytest.mark.parametrize("name", ["sla2-coordinator", "sla2-worker"])
def test_a_misspelt_flag_keeps_a_pod_from_starting(build, tmp_path_factory, name):
    for index, argument in enumerate(container(workload(render(OVERLAYS[0]), name))["args"]):
        objects = render(OVERLAYS[0])
        flag, value = argument.split("=")
        container(workload(objects, name))["args"][index] = f"{flag}x={value}"
        with (
            Pods(build, objects, tmp_path_factory.mktemp("pods")) as pods,
            pytest.raises(AssertionError, match=f"{flag}x|{flag} is required"),
        ):
            pods.start_pod(name)
