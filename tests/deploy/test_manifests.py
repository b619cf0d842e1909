"""What can be told from the rendered manifests alone, and a control plane does not tell."""

import sysconfig
from pathlib import Path

import kubernetes_validate
import pytest

from deploy.manifests import MONITORING, OVERLAYS, ROOT, container, of_kind, port_number, render, selects, workload

OLDEST_KUBERNETES = "1.27"


@pytest.fixture(params=OVERLAYS, ids=lambda overlay: overlay.name)
def objects(request):
    return render(request.param)


def test_every_object_fits_the_schema_of_the_oldest_release(objects):
    for each in objects:
        kubernetes_validate.validate(each, OLDEST_KUBERNETES, strict=True)


def test_the_manuals_examples_change_what_they_say(examples):
    objects = render(examples / "site")
    for name in "sla2-coordinator", "sla2-worker":
        assert container(workload(objects, name))["image"].startswith(f"REGISTRY/{name}:")
    assert workload(objects, "sla2-worker")["spec"]["replicas"] == 4
    assert of_kind(objects, "PersistentVolumeClaim")[0]["spec"]["storageClassName"] == "nfs"

    worker = workload(render(examples / "roce"), "sla2-worker")
    assert container(worker)["resources"]["limits"].keys() == {"cpu", "memory", "nvidia.com/gpu", "rdma/roce"}
    assert worker["spec"]["template"]["metadata"]["annotations"] == {"k8s.v1.cni.cncf.io/networks": "roce"}


def test_rdma_adds_an_adapter_to_the_gpu_overlay_and_forbids_tcp():
    objects = render(ROOT / "deploy/kubernetes/overlays/rdma")
    worker = container(workload(objects, "sla2-worker"))
    assert worker["resources"]["limits"].pop("rdma/rdma_shared_device_a") == 1
    worker["env"].remove({"name": "NCCL_NET", "value": "IB"})
    assert objects == render(ROOT / "deploy/kubernetes/overlays/gpu")


def test_the_workers_image_has_the_libraries_that_nccl_opens_for_rdma():
    nccl = Path(sysconfig.get_path("platlib"), "nvidia/nccl/lib/libnccl.so.2").read_bytes()
    stage = (ROOT / "deploy/Dockerfile").read_text().partition(" AS worker\n")[2]
    for library, package in (b"libibverbs.so.1", "libibverbs1"), (b"libmlx5.so.1", "ibverbs-providers"):
        assert library in nccl and package in stage


def test_workers_have_shared_memory_and_time_to_save(objects):
    worker = workload(objects, "sla2-worker")
    pod = worker["spec"]["template"]["spec"]
    (shm,) = (mount["name"] for mount in container(worker)["volumeMounts"] if mount["mountPath"] == "/dev/shm")
    assert [volume["emptyDir"]["medium"] for volume in pod["volumes"] if volume["name"] == shm] == ["Memory"]
    flags = dict(argument.split("=") for argument in container(worker)["args"])
    assert int(flags["--grace-seconds"]) < pod["terminationGracePeriodSeconds"]
    assert pod["terminationGracePeriodSeconds"] < worker["spec"]["progressDeadlineSeconds"]


def test_only_workers_reach_ranks(objects):
    coordinator, worker = workload(objects, "sla2-coordinator"), workload(objects, "sla2-worker")

    def open_ports(target, namespace, source=None):
        """Of `target`, to a pod of `source` or to a stranger. "*" is every port."""

        def admits(peer):
            if "namespaceSelector" in peer:
                return peer == {"namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": namespace}}}
            return namespace == "sla2" and source and selects(peer["podSelector"]["matchLabels"], source)

        policies = [each["spec"] for each in of_kind(objects, "NetworkPolicy")]
        policies = [each for each in policies if selects(each["podSelector"]["matchLabels"], target)]
        rules = [rule for policy in policies for rule in policy["ingress"]] if policies else [{}]
        rules = [rule for rule in rules if "from" not in rule or any(map(admits, rule["from"]))]
        return {port["port"] for rule in rules for port in rule.get("ports", [{"port": "*"}])}

    assert open_ports(worker, "sla2", worker) == {"*"}
    assert open_ports(worker, "monitoring") == {"metrics"}
    assert open_ports(worker, "sla2", coordinator) == open_ports(worker, "sla2") == open_ports(worker, "other") == set()
    assert open_ports(coordinator, "sla2", worker) == open_ports(coordinator, "other") == {"grpc", "web"}
    assert open_ports(coordinator, "monitoring") == {"grpc", "web", "metrics"}


def test_the_pod_monitor_finds_both_programs_under_the_names_that_the_alerts_use(objects):
    (monitor,) = of_kind(render(MONITORING), "PodMonitor")
    (endpoint,) = monitor["spec"]["podMetricsEndpoints"]
    (rule,) = (each for each in endpoint["relabelings"] if each["targetLabel"] == "job")
    for name in "sla2-coordinator", "sla2-worker":
        pods = workload(objects, name)
        assert monitor["metadata"]["namespace"] == pods["metadata"]["namespace"]
        assert selects(monitor["spec"]["selector"]["matchLabels"], pods)
        assert f"--metrics=0.0.0.0:{port_number(pods, endpoint['port'])}" in container(pods)["args"]
        labels = {
            "__meta_kubernetes_pod_label_" + label.replace(".", "_").replace("/", "_"): value
            for label, value in pods["spec"]["template"]["metadata"]["labels"].items()
        }
        assert rule["replacement"].replace("$1", labels[rule["sourceLabels"][0]]) == name
