"""Runs a real Prometheus on loopback, and asks it."""

import contextlib
import json
import subprocess
import urllib.error
import urllib.parse
import urllib.request

from support.cluster import PATIENCE, eventually
from support.ports import held_address


def fetch(url):
    """The body, or None if nothing serves it yet."""
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=PATIENCE) as response:
            return response.read().decode()
    except urllib.error.HTTPError as error:
        assert error.code == 503, f"{url}: {error.read().decode()}"
    except OSError:
        pass
    return None


class Prometheus:
    def __init__(self, address):
        self._address = address

    def get(self, path, **parameters):
        body = eventually(lambda: fetch(f"http://{self._address}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"))
        return json.loads(body)["data"]

    def query(self, expression):
        """The labels and the value of each series."""
        return [(each["metric"], float(each["value"][1])) for each in self.get("query", query=expression)["result"]]


@contextlib.contextmanager
def run_prometheus(config, folder):
    (folder / "prometheus.yaml").write_text(json.dumps(config))
    command = ["prometheus", "--config.file=prometheus.yaml", "--storage.tsdb.path=tsdb", "--log.level=warn"]
    with (
        held_address() as address,
        subprocess.Popen([*command, f"--web.listen-address={address}"], cwd=folder) as process,
    ):
        try:
            yield Prometheus(address)
        finally:
            process.kill()
