"""The web page's server. Every address here is on loopback."""

import base64
import random
import re
import socket
import sqlite3
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from support.cluster import PATIENCE, run_sla2
from support.web import WEB, Site

# It reaches this machine alone, but sla2 does not count this spelling as loopback.
NOT_KNOWN_AS_LOOPBACK = "[::ffff:127.0.0.1]"
PAUSE = "/api/sla2.v1.JobService/PauseJob"
JSON = {"Content-Type": "application/json"}


@pytest.fixture
def cluster(new_cluster):
    return new_cluster(*WEB)


@pytest.fixture
def site(cluster):
    return Site(cluster.coordinator.web_url)


def test_serves_its_own_files_and_no_others(site):
    page = site.ask("GET", "/")
    for name in re.findall(r'(?:src|href)="([^#"]+)"', page.body.decode()):
        assert site.ask("GET", f"/{name}").status == 200, name
    assert site.ask("GET", "/chart.min.js").body == Path("/usr/share/javascript/chart.js/chart.min.js").read_bytes()
    for path in "/../state/state.db", "/%2e%2e/%ff", "/page/main.js", "//", "/api":
        assert site.ask("GET", path).status == 404, path
    assert site.ask("POST", "/").status == 405
    for answer in page, site.ask("GET", "/absent"), site.call("JobService/ListJobs"):
        assert {"default-src 'none'", "frame-ancestors 'none'"} < set(
            answer.headers["Content-Security-Policy"].split("; ")
        )
        assert "Set-Cookie" not in answer.headers and "Access-Control-Allow-Origin" not in answer.headers


def test_refuses_what_the_page_would_not_send(cluster, site, new_job):
    id = cluster.submit(new_job().file)
    body = f'{{"id": "{id}"}}'
    for method, sent, headers, status in [
        ("GET", body, JSON, 405),
        ("OPTIONS", None, {}, 405),
        ("POST", body, {}, 415),
        ("POST", body, {"Content-Type": "text/plain; application/json"}, 415),
        ("POST", body, JSON | {"Origin": "http://127.0.0.1:1"}, 403),
        ("POST", body, JSON | {"Origin": "null"}, 403),
        ("POST", body, JSON | {"Host": "other.test", "Origin": "http://other.test"}, 403),
        ("POST", body, JSON | {"Host": "127.0.0.1.other.test"}, 403),
        ("POST", body, JSON | {"Authorization": "Bearer \xe9\x7f"}, 401),
        ("POST", body[:-1], JSON, 400),
        ("POST", b'{"id": "\xff"}', JSON, 400),
        ("POST", '{"di": 1}', JSON, 400),
        ("POST", "[" * 10_000, JSON, 400),
        ("POST", '{"id": "absent"}', JSON, 404),
        ("POST", body + " " * 20_000, JSON, 413),
        ("POST", iter([body.encode(), b" " * 20_000]), JSON, 413),
    ]:
        assert site.ask(method, PAUSE, sent, headers).status == status, (method, str(sent)[:50], headers)
    for method in "JobService/SubmitJob", "BackupService/Backup", "WorkerService/Heartbeat", "UserService/AddUser":
        assert site.call(method).json() == {"message": f"the web page has no call sla2.v1.{method}"}
    assert cluster.show(id)["state"] == "queued"

    # As through a tunnel, whose port is another.
    assert site.ask("POST", PAUSE, body, JSON | {"Host": "localhost:8", "Origin": "http://localhost:8"}).status == 200
    assert cluster.show(id)["state"] == "paused"


def test_has_the_coordinators_certificate_and_tokens(build, new_cluster, tmp_path):
    keys = tmp_path / "keys"
    run_sla2(build, "credentials", keys)
    cluster = new_cluster(*WEB, credentials=keys)
    assert cluster.coordinator.web_url.startswith("https://")
    user, worker = ((keys / role / "token").read_text().strip() for role in ("user", "worker"))
    for token, status in (None, 401), (user[:-1], 401), (worker, 403), (user, 200):
        site = Site(cluster.coordinator.web_url, keys / "user/ca.crt", token)
        assert site.call("JobService/ListJobs", Host="proxy.test").status == status
    with pytest.raises(ConnectionError):
        Site(cluster.coordinator.web_url, token=user).call("JobService/ListJobs")
    assert user not in cluster.coordinator.log.read_text()


def test_address_beyond_loopback_needs_credentials_and_a_busy_one_is_named(build, site, tmp_path):
    for address, words in (f"{NOT_KNOWN_AS_LOOPBACK}:0", "needs TLS and tokens"), (site.address, "the port is in use"):
        command = [build / "bin/sla2-coordinator", "--listen", "127.0.0.1:0", "--state", tmp_path / "other"]
        done = subprocess.run([*command, "--web", address], capture_output=True, text=True, timeout=PATIENCE)
        assert done.returncode == 2 and words in done.stderr and address in done.stderr


def test_run_has_tls_beyond_loopback(build, engine, new_job):
    done = run_sla2(build, "run", new_job().file, "--engine", engine, "--web", f"{NOT_KNOWN_AS_LOOPBACK}:0")
    assert f"web page on https://{NOT_KNOWN_AS_LOOPBACK}:" in done.stderr


def test_pages_of_jobs(cluster, site, new_job):
    names = {"Ébène": 0, "paused": 9, "urgent": 5, "late": 0, "first_one": 0, "second": 0, "third_one": 0}
    ids = {name: cluster.submit(new_job(name=name, priority=priority).file) for name, priority in names.items()}
    site.call("JobService/PauseJob", {"id": ids["paused"]})
    for name in "third_one", "first_one", "second":
        site.call("JobService/CancelJob", {"id": ids[name]})

    def listed(**page):
        answer = site.queue(**page)
        return [job["name"] for job in answer["jobs"]], answer["total"]

    assert listed() == (["urgent", "Ébène", "late", "paused"], 4)
    assert listed(offset=1, size=2) == (["Ébène", "late"], 4)
    assert listed(search="éBÈ") == (["Ébène"], 1)
    assert listed(search=ids["late"][2:]) == (["late"], 1)
    assert listed(ended=True) == (["second", "first_one", "third_one"], 3)
    assert listed(ended=True, offset=1, size=1) == (["first_one"], 3)
    assert listed(ended=True, search="_ONE", offset=1, size=1) == (["third_one"], 2)
    assert listed(ended=True, offset=2**31 - 1) == ([], 3)
    for page in {"size": 0}, {"size": 1001}, {"size": 1, "offset": -1}:
        assert site.call("JobService/ListJobs", {"page": page}).status == 400


def test_stream_is_answered_with_its_first_piece(cluster, site, new_job):
    job = new_job()
    id = cluster.submit(job.file)
    job.output.mkdir()
    (job.output / "job.json").write_text("{}")
    contents = random.Random(0).randbytes(3_000_000)
    (job.output / "large").write_bytes(contents)
    fetched = b""
    while len(fetched) < len(contents):
        answer = site.call("FileService/Fetch", {"id": id, "path": "large", "offset": len(fetched)})
        assert answer.json()["piece"] and len(answer.body) < 2_000_000
        fetched += base64.b64decode(answer.json()["piece"])
    assert fetched == contents


def test_idle_connections_and_stuck_calls_add_no_threads_and_let_it_stop(cluster, site, new_job):
    id = cluster.submit(new_job().file)
    threads = Path(f"/proc/{cluster.coordinator.process.pid}/task")
    at_rest = len(list(threads.iterdir()))
    host, port = site.address.split(":")
    with ExitStack() as stack:
        for _ in range(200):
            stack.enter_context(socket.create_connection((host, int(port)))).sendall(b"GET / HT")
        assert site.queue()["total"] == 1 and len(list(threads.iterdir())) < at_rest + 20

        # Each write now waits a second for this lock, and fails.
        database = stack.enter_context(closing(sqlite3.connect(cluster.state / "state.db", timeout=PATIENCE)))
        database.execute("BEGIN IMMEDIATE")
        pool = stack.enter_context(ThreadPoolExecutor(4))
        calls = [pool.submit(site.call, "JobService/PauseJob", {"id": id}) for _ in range(4)]
        assert calls[0].result().status in (500, 504) and site.ask("GET", "/").status == 200
        cluster.coordinator.process.terminate()
        database.rollback()
        assert cluster.coordinator.process.wait(PATIENCE) == 0
