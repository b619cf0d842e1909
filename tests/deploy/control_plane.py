"""Kubernetes' own API server, controllers and scheduler, on a loopback address.

There is no kubelet: nodes and volumes are only records, and a pod gets as far as being given a node.
"""

import contextlib
import json
import secrets
import subprocess
import sys
from pathlib import Path

from support.cluster import PATIENCE, eventually
from support.ports import held_network

BIN = Path(sys.executable).parent
CONTROLLERS = "deployment,disruption,persistentvolume-binder,replicaset,serviceaccount,statefulset"


class ControlPlane(contextlib.ExitStack):
    """Leaving the context kills the servers."""

    def __init__(self, folder):
        super().__init__()
        self._folder = folder
        self._address = f"{self.enter_context(held_network())}.1"
        self._servers = {}

    def start(self):
        client, peer = f"http://{self._address}:2379", f"http://{self._address}:2380"
        self._start(
            "etcd",
            f"--listen-client-urls={client}",
            f"--advertise-client-urls={client}",
            f"--listen-peer-urls={peer}",
            f"--initial-advertise-peer-urls={peer}",
            f"--initial-cluster=default={peer}",
            # It would fail the requests that wait a few seconds for the disk.
            "--unsafe-no-fsync",
        )
        self._write_credentials()
        self._start(
            "kube-apiserver",
            f"--etcd-servers={client}",
            f"--bind-address={self._address}",
            f"--advertise-address={self._address}",
            "--endpoint-reconciler-type=none",
            "--service-cluster-ip-range=10.0.0.0/24",
            "--cert-dir=certificates",
            "--token-auth-file=tokens.csv",
            "--service-account-key-file=accounts.key",
            "--service-account-signing-key-file=accounts.key",
            "--service-account-issuer=test",
            # No kubelet would lift the taint of a new node.
            "--disable-admission-plugins=TaintNodesByCondition",
        )
        eventually(lambda: self.kubectl("get", "--raw=/readyz", check=False).returncode == 0, pause=1)
        alone = "--kubeconfig=kubeconfig", "--leader-elect=false", "--secure-port=0"
        self._start("kube-controller-manager", *alone, f"--controllers={CONTROLLERS}")
        # A pod that is tried just before its claim is bound may miss that news, and would wait five minutes.
        self._start("kube-scheduler", *alone, "--pod-max-in-unschedulable-pods-duration=1s")

    def kubectl(self, *arguments, stdin=None, check=True):
        for name, server in self._servers.items():
            assert server.poll() is None, (self._folder / f"{name}.log").read_text()
        done = subprocess.run(
            [BIN / "kubectl", "--kubeconfig=kubeconfig", "--cache-dir=cache", *arguments],
            input=json.dumps(stdin),
            cwd=self._folder,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )
        assert not check or done.returncode == 0, done.stderr
        return done

    def apply(self, objects, check=True):
        strictly = "--validate=strict", "--warnings-as-errors"
        everything = {"apiVersion": "v1", "kind": "List", "items": objects}
        return self.kubectl("apply", *strictly, "--filename=-", stdin=everything, check=check)

    def get(self, namespace, kind, *flags):
        return json.loads(self.kubectl("get", kind, "--namespace", namespace, "--output=json", *flags).stdout)["items"]

    def _write_credentials(self):
        token = secrets.token_hex()
        (self._folder / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
        subprocess.run(["openssl", "genrsa", "-out", self._folder / "accounts.key", "2048"], check=True)
        cluster = {"server": f"https://{self._address}:6443", "certificate-authority": "certificates/apiserver.crt"}
        config = {
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "admin", "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "admin"}}],
            "current-context": "test",
        }
        (self._folder / "kubeconfig").write_text(json.dumps(config))

    def _start(self, name, *flags):
        with (self._folder / f"{name}.log").open("w") as log:
            server = subprocess.Popen([BIN / name, *flags], cwd=self._folder, env={}, stdout=log, stderr=log)
        self._servers[name] = self.enter_context(server)
        self.callback(server.kill)
