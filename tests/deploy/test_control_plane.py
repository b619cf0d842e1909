"""The manifests, as a real control plane takes them. Each test has a namespace of its own."""

import itertools
import json
import re

import pytest

from deploy.control_plane import ControlPlane
from deploy.manifests import MONITORING, OVERLAYS, ROOT, container, of_kind, render, workload
from support.cluster import eventually

NODES = ["node-1", "node-2", "node-3", "node-4"]
WORKERS = "--selector=app.kubernetes.io/component=worker"
RDMA = ROOT / "deploy/kubernetes/overlays/rdma"
_numbers = itertools.count()


def node(name):
    """It has room for the pods of all tests, so only a rule can keep two apart."""
    plenty = dict.fromkeys(["pods", "cpu", "nvidia.com/gpu", "rdma/rdma_shared_device_a", "rdma/roce"], "10000")
    return {
        "apiVersion": "v1",
        "kind": "Node",
        "metadata": {"name": name, "labels": {"kubernetes.io/hostname": name}},
        "status": {"allocatable": plenty | {"memory": "100Ti"}},
    }


def volume(namespace, claim, spec):
    return {
        "apiVersion": "v1",
        "kind": "PersistentVolume",
        "metadata": {"name": f"{namespace}-{claim}"},
        "spec": {
            "claimRef": {"namespace": namespace, "name": claim},
            "accessModes": spec["accessModes"],
            "capacity": spec["resources"]["requests"],
            "storageClassName": spec.get("storageClassName", ""),
            "hostPath": {"path": "/unused"},
        },
    }


@pytest.fixture(scope="module")
def kubernetes(tmp_path_factory):
    with ControlPlane(tmp_path_factory.mktemp("kubernetes")) as plane:
        plane.start()
        plane.apply([node(name) for name in NODES])
        yield plane


class Namespace:
    def __init__(self, kubernetes):
        self._kubernetes = kubernetes
        self.name = f"sla2-{next(_numbers)}"

    def apply(self, objects, check=True):
        for each in objects:
            each["metadata"]["name" if each["kind"] == "Namespace" else "namespace"] = self.name
        claims = {each["metadata"]["name"]: each["spec"] for each in of_kind(objects, "PersistentVolumeClaim")}
        for owner in of_kind(objects, "StatefulSet"):
            for each in owner["spec"]["volumeClaimTemplates"]:
                claims[f"{each['metadata']['name']}-{owner['metadata']['name']}-0"] = each["spec"]
        volumes = [volume(self.name, claim, spec) for claim, spec in claims.items()]
        return self._kubernetes.apply(volumes + objects, check)

    def kubectl(self, *arguments, **options):
        return self._kubernetes.kubectl("--namespace", self.name, *arguments, **options)

    def get(self, kind, *flags):
        return self._kubernetes.get(self.name, kind, *flags)

    def await_nodes(self, count, *flags):
        """The node of each pod that has one, once there are so many."""

        def placed():
            pods = [pod for pod in self.get("pods", *flags) if "nodeName" in pod["spec"]]
            return len(pods) >= count and {pod["metadata"]["name"]: pod["spec"]["nodeName"] for pod in pods}

        try:
            return eventually(placed, pause=0.5)
        except AssertionError as error:
            error.add_note(self.kubectl("get", "pods,persistentvolumeclaims,events").stdout)
            raise


@pytest.fixture
def namespace(kubernetes):
    return Namespace(kubernetes)


@pytest.mark.parametrize("name", [*(overlay.name for overlay in OVERLAYS), "site", "roce"])
def test_every_pod_is_admitted_and_given_a_node(namespace, examples, name):
    objects = render(next((overlay for overlay in OVERLAYS if overlay.name == name), examples / name))
    namespace.apply(objects)
    wanted = sum(each["spec"]["replicas"] for each in of_kind(objects, "Deployment", "StatefulSet"))
    assert len(namespace.await_nodes(wanted)) == wanted
    assert all(pod["status"]["qosClass"] != "BestEffort" for pod in namespace.get("pods"))


def test_pod_security_refuses_the_workers_if_rdma_is_given_ipc_lock(namespace):
    objects = render(RDMA)
    container(workload(objects, "sla2-worker"))["securityContext"]["capabilities"]["add"] = ["IPC_LOCK"]
    assert namespace.apply(objects, check=False).returncode != 0

    def refusals():
        conditions = [each for owner in namespace.get("replicasets") for each in owner["status"].get("conditions", [])]
        return [each for each in conditions if re.search("violates PodSecurity.*IPC_LOCK", each["message"])]

    eventually(refusals, pause=0.5)
    assert namespace.get("pods", WORKERS) == []


def test_a_misspelt_field_is_refused(namespace):
    objects = render(RDMA)
    worker = container(workload(objects, "sla2-worker"))
    worker["readynessProbe"] = worker.pop("readinessProbe")
    assert re.search("unknown field.*readynessProbe", namespace.apply(objects, check=False).stderr)


def test_no_two_workers_share_a_node_and_so_a_name_even_in_a_rollout(namespace):
    objects = render(OVERLAYS[0])
    workload(objects, "sla2-worker")["spec"]["replicas"] = len(NODES) + 1
    namespace.apply(objects)

    def settle():
        nodes = namespace.await_nodes(len(NODES), WORKERS)
        assert sorted(nodes.values()) == NODES
        eventually(lambda: "anti-affinity" in json.dumps([pod["status"] for pod in namespace.get("pods")]), pause=0.5)
        return nodes.keys()

    old = settle()
    namespace.kubectl("rollout", "restart", "deployment/sla2-worker")

    def only_the_old_remain_and_all_are_saving():
        pods = [pod["metadata"] for pod in namespace.get("pods", WORKERS)]
        return {pod["name"] for pod in pods if "deletionTimestamp" in pod} == old and len(pods) == len(old)

    eventually(only_the_old_remain_and_all_are_saving, pause=0.5)
    # As a kubelet does once the workers have ended.
    namespace.kubectl("delete", "pods", *old, "--force", "--wait=false")
    assert settle().isdisjoint(old)


def test_one_worker_at_a_time_may_be_evicted(namespace):
    namespace.apply(render(OVERLAYS[0]))
    first, second = namespace.await_nodes(2, WORKERS)
    ready = {"status": {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}}
    for pod in first, second:
        namespace.kubectl("patch", "pod", pod, "--subresource=status", "--patch", json.dumps(ready))
    eventually(lambda: namespace.get("poddisruptionbudgets")[0]["status"]["currentHealthy"] == 2, pause=0.5)

    def evict(pod, check):
        eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}}
        path = f"/api/v1/namespaces/{namespace.name}/pods/{pod}/eviction"
        return namespace.kubectl("create", f"--raw={path}", "--filename=-", stdin=eviction, check=check)

    evict(first, check=True)
    assert "disruption budget" in evict(second, check=False).stderr


def test_the_monitoring_objects_are_stored(kubernetes, namespace, examples):
    """The operator's kinds are declared without its schemas, so only the rest is judged."""

    def definition(kind):
        schema = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
        return {
            "apiVersion": "apiextensions.k8s.io/v1",
            "kind": "CustomResourceDefinition",
            "metadata": {"name": f"{kind.lower()}s.monitoring.coreos.com"},
            "spec": {
                "group": "monitoring.coreos.com",
                "scope": "Namespaced",
                "names": {"kind": kind, "plural": f"{kind.lower()}s"},
                "versions": [{"name": "v1", "served": True, "storage": True, "schema": schema}],
            },
        }

    kubernetes.apply([definition("PodMonitor"), definition("PrometheusRule")])
    kubernetes.kubectl("wait", "--for=condition=Established", "--timeout=100s", "customresourcedefinitions", "--all")
    namespace.apply(of_kind(render(OVERLAYS[0]), "Namespace") + render(examples / "site/monitoring"))
    stored = namespace.get("configmaps,podmonitors,prometheusrules", "--selector=release")
    assert sorted(each["kind"] for each in stored) == sorted(each["kind"] for each in render(MONITORING))
