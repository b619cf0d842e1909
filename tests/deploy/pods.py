"""Runs the pods of rendered manifests as processes.

Each pod has a loopback address of its own, and so keeps its ports. Volumes are folders, and the paths that lead into
them are rewritten. The program is the ENTRYPOINT of the image's stage, and the secrets are made as docs/deploy.md says.
"""

import contextlib
import re
import shlex
import shutil
import socket
import subprocess
from pathlib import Path

from deploy.manifests import ROOT, container, of_kind, port_number, selects, workload
from support.cluster import PATIENCE, eventually
from support.ports import held_network
from support.prometheus import fetch


def entrypoint(image):
    stage = image.removeprefix("sla2-")
    return re.search(
        rf' AS {stage}\n.*?^ENTRYPOINT \["(.*?)"\]', (ROOT / "deploy/Dockerfile").read_text(), re.S | re.M
    )[1]


def documented(pattern):
    found = re.findall(f"^{pattern}$", (ROOT / "docs/deploy.md").read_text(), re.M)
    assert found, pattern
    return found


def mount_secret(files, folder):
    """As the kubelet lays one out: links into a hidden folder, whose files the pod's group may read."""
    for file in shutil.copytree(files, folder / "..data").iterdir():
        file.chmod(0o440)
        (folder / file.name).symlink_to(Path("..data") / file.name)


class Pod:
    def __init__(self, cluster, workload, name, node, address):
        self.workload = workload
        self.name = name
        self.node = node
        self.address = address
        self._cluster = cluster
        self._log = cluster.folder / f"{name}.log"
        spec = container(workload)
        self._mounts = {mount["mountPath"]: self._volume(mount["name"]) for mount in spec["volumeMounts"]}

        fields = {"metadata.name": name, "spec.nodeName": node, "status.podIP": address}
        given = {
            each["name"]: fields[each["valueFrom"]["fieldRef"]["fieldPath"]] if "valueFrom" in each else each["value"]
            for each in spec["env"]
        }
        # The pods of one machine would all take the same GPUs.
        self._environment = {"HOME": self._move("/tmp"), "CUDA_VISIBLE_DEVICES": ""}
        self._environment |= {name: self._move(value) for name, value in given.items()}
        arguments = (re.sub(r"\$\((\w+)\)", lambda name: given[name[1]], each) for each in spec["args"])
        self._command = [cluster.bin / entrypoint(spec["image"]), *map(self._move, arguments)]

    def start(self):
        with self._log.open("a") as log:
            self.process = subprocess.Popen(
                self._command, env=self._environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log, cwd="/"
            )

    def passes_probes(self):
        assert self.process.poll() is None, self._log.read_text()
        spec = container(self.workload)
        return all(self._passes(spec[kind]) for kind in ("readinessProbe", "livenessProbe"))

    def endpoint(self, port):
        return f"{self.address}:{port_number(self.workload, port)}"

    def sla2(self, *arguments):
        """As `kubectl exec POD -- sla2 ARGUMENTS`. Returns standard output."""
        command = [self._cluster.bin / "sla2", *map(self._move, arguments)]
        done = subprocess.run(command, env=self._environment, capture_output=True, text=True, timeout=5 * PATIENCE)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def _passes(self, probe):
        if request := probe.get("httpGet"):
            return fetch(f"http://{self.endpoint(request['port'])}{request['path']}") is not None
        with socket.socket() as client:
            return client.connect_ex((self.address, port_number(self.workload, probe["tcpSocket"]["port"]))) == 0

    def _volume(self, name):
        spec = self.workload["spec"]
        volumes = {volume["name"]: volume for volume in spec["template"]["spec"]["volumes"]}
        volumes |= {claim["metadata"]["name"]: {} for claim in spec.get("volumeClaimTemplates", [])}
        if claim := volumes[name].get("persistentVolumeClaim"):
            return self._cluster.claims[claim["claimName"]]
        folder = self._cluster.folder / self.name / name
        folder.mkdir(parents=True)
        if secret := volumes[name].get("secret"):
            mount_secret(self._cluster.secrets[secret["secretName"]], folder)
        return folder

    def _move(self, argument):
        flag, equals, value = argument.rpartition("=")
        if value.startswith("/"):
            mounts = [mount for mount in self._mounts if Path(value).is_relative_to(mount)]
            assert mounts, f"{value} is on no volume"
            value = str(self._mounts[mounts[0]] / Path(value).relative_to(mounts[0]))
        elif endpoint := re.fullmatch(r"(.+):(\d+)", value):
            host, port = endpoint.groups()
            is_own = host in ("0.0.0.0", "127.0.0.1")
            value = f"{self.address}:{port}" if is_own else self._cluster.resolve(host, int(port))
        return flag + equals + value


class Pods(contextlib.ExitStack):
    """Leaving the context kills them all."""

    def __init__(self, build, objects, folder):
        super().__init__()
        self.bin = build / "bin"
        self.folder = folder
        self._objects = objects
        self._network = self.enter_context(held_network())
        self._started = 0
        (claim,) = of_kind(objects, "PersistentVolumeClaim")
        self.storage = folder / "storage"
        self.storage.mkdir()
        self.claims = {claim["metadata"]["name"]: self.storage}

        (service,) = of_kind(objects, "Service")
        (command,) = documented(r".*sla2-coordinator:.* (credentials .*)")
        words = shlex.split(command.replace(f"--host {service['metadata']['name']}", f"--host {self._network}.1"))
        subprocess.run([self.bin / "sla2", *words], cwd=folder, check=True, capture_output=True)
        secrets = documented(r"kubectl -n sla2 create secret generic (\S+) --from-file (\S+)")
        self.secrets = {name: folder / files for name, files in secrets}

    def resolve(self, host, port):
        """Where a Service leads. The coordinator is the first pod."""
        (service,) = (each["spec"] for each in of_kind(self._objects, "Service") if each["metadata"]["name"] == host)
        coordinator = workload(self._objects, "sla2-coordinator")
        assert selects(service["selector"], coordinator)
        (target,) = (each["targetPort"] for each in service["ports"] if each["port"] == port)
        return f"{self._network}.1:{port_number(coordinator, target)}"

    def start_pod(self, name, node=None):
        """Returns once it is ready. By default it has a new node."""
        self._started += 1
        node, address = node or f"node-{self._started}", f"{self._network}.{self._started}"
        pod = Pod(self, workload(self._objects, name), f"{name}-{self._started}", node, address)
        pod.start()
        self.enter_context(pod.process)
        self.callback(pod.process.kill)
        eventually(pod.passes_probes)
        return pod

    def start(self):
        self.coordinator = self.start_pod("sla2-coordinator")
        replicas = workload(self._objects, "sla2-worker")["spec"]["replicas"]
        self.workers = [self.start_pod("sla2-worker") for _ in range(replicas)]
