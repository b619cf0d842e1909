"""Credentials, storage roots and the standard gRPC services. Every address here is on loopback."""

import shutil
import signal
import socket
import sqlite3
import ssl
import stat
import subprocess
from contextlib import closing

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from support.cluster import PATIENCE, eventually, is_alive, run_sla2
from support.fake_jobs import HOLD
from support.ports import port_of

RANK = "calibrate-0.97.1.0"
# It reaches this machine alone, but sla2 does not count this spelling as loopback.
NOT_KNOWN_AS_LOOPBACK = "[::ffff:127.0.0.1]"


@pytest.fixture
def keys(build, tmp_path):
    run_sla2(build, "credentials", tmp_path / "keys", "--host", "sla2.example", "--host", "127.0.0.9")
    return tmp_path / "keys"


@pytest.fixture
def secure(new_cluster, keys):
    return new_cluster(credentials=keys)


def refusal(build, program, *flags):
    done = subprocess.run([build / "bin" / program, *flags], capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 2, done.stderr
    return done.stderr


def test_credentials_are_private_and_never_overwritten(build, keys):
    modes = {str(path.relative_to(keys)): stat.S_IMODE(path.stat().st_mode) for path in keys.rglob("*")}
    assert modes == {name: 0o600 if "/" in name else 0o700 for name in modes} and len(modes) == 11
    token = (keys / "user/token").read_text()
    assert "never overwritten" in run_sla2(build, "credentials", keys, status=2).stderr
    assert token == (keys / "user/token").read_text() != (keys / "worker/token").read_text()
    for host in "a,DNS:b", "a:7420", "":
        assert "not a host name" in run_sla2(build, "credentials", keys / "new", "--host", host, status=2).stderr


def test_certificate_holds_for_the_hosts_named_and_no_other(secure, keys):
    context = ssl.create_default_context(cafile=keys / "user/ca.crt")
    context.set_alpn_protocols(["h2"])

    def shake_hands(name):
        with socket.create_connection(("127.0.0.1", port_of(secure.address))) as plain:
            context.wrap_socket(plain, server_hostname=name).close()

    for name in "sla2.example", "127.0.0.9", "localhost", "::1":
        shake_hands(name)
    with pytest.raises(ssl.SSLCertVerificationError):
        shake_hands("other.example")


def test_job_runs_over_tls_and_no_secret_reaches_a_log(secure, keys, new_job, tmp_path):
    worker = secure.start_worker()
    id = secure.submit(new_job().file)
    shown = secure.sla2("wait", "-v", id).stderr + secure.sla2("logs", id).stdout + secure.sla2("workers").stdout
    shown += secure.sla2("list", "--credentials", keys / "worker", status=2).stderr
    shown += secure.coordinator.scrape() + worker.scrape()
    files = [*tmp_path.glob("*.log"), *secure.state.iterdir()]
    written = shown.encode() + b"".join(path.read_bytes() for path in files)
    secrets = [(keys / name).read_bytes().strip() for name in ("user/token", "worker/token")]
    secrets.append((keys / "coordinator/tls.key").read_bytes().splitlines()[1])
    assert id.encode() in written and not any(secret in written for secret in secrets)


def test_health_tells_when_decisions_cannot_be_stored(cluster, new_job):
    id = cluster.submit(new_job().file)
    with (
        grpc.insecure_channel(cluster.address, [("grpc.enable_http_proxy", 0)]) as channel,
        closing(sqlite3.connect(cluster.state / "state.db", timeout=PATIENCE)) as database,
    ):

        def is_serving():
            answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
            return answer.status == health_pb2.HealthCheckResponse.SERVING

        database.execute("CREATE TRIGGER full BEFORE UPDATE ON jobs BEGIN SELECT RAISE(FAIL, 'disk is full'); END")
        cluster.start_worker()
        eventually(lambda: not is_serving())
        database.execute("DROP TRIGGER full")
        eventually(is_serving)
    cluster.sla2("wait", id)


def test_caller_with_the_wrong_credentials_is_told_what_is_wrong(build, secure, keys, engine, tmp_path):
    run_sla2(build, "credentials", tmp_path / "strangers")
    without, strange = (secure.start_sla2("list", "--credentials", path) for path in ("", tmp_path / "strangers/user"))
    assert "without --credentials" in without.communicate(timeout=PATIENCE)[1]
    assert "TLS failed" in strange.communicate(timeout=PATIENCE)[1]
    assert "takes the folder 'user' or 'worker'" in secure.sla2("list", "--credentials", keys, status=2).stderr
    flags = ["--coordinator", secure.address, "--engine", engine, "--credentials", keys / "user"]
    assert "a worker needs its own" in refusal(build, "sla2-worker", *flags)


def test_ranks_outlast_a_coordinator_that_lost_their_workers_token(secure, keys, new_job):
    worker = secure.start_worker()
    job = new_job({"*": HOLD})
    id = secure.submit(job.file)
    rank = job.await_rank(RANK)
    tokens = keys / "coordinator/worker.token"
    old = tokens.read_text()

    def restart(text):
        tokens.write_text(text)
        secure.coordinator.stop(signal.SIGKILL)
        secure.start_coordinator("--lease-seconds", 600)

    restart("a-token-for-new-workers\n")
    eventually(lambda: "does not accept this token" in worker.log.read_text())
    restart("a-token-for-new-workers\n" + old)
    assert is_alive(rank["pid"])
    job.open()
    secure.sla2("wait", id)
    assert job.traces("started") == [RANK]


@pytest.mark.parametrize(
    ("target", "source", "cause"),
    [
        ("tls.key", "tls.crt", "is not the key of tls.crt"),
        ("tls.crt", "tls.key", "holds no certificate"),
        ("user.token", "worker.token", "share a token"),
        ("user.token", "/dev/null", "at least 16"),
    ],
)
def test_damaged_credentials_are_refused(build, keys, tmp_path, target, source, cause):
    folder = keys / "coordinator"
    shutil.copyfile(folder / source, folder / target)
    flags = ["--state", tmp_path / "state", "--listen", "127.0.0.1:0", "--credentials", folder]
    assert cause in refusal(build, "sla2-coordinator", *flags)


def test_other_addresses_need_credentials_or_the_flag_and_storage(build, cluster, keys, engine, tmp_path):
    flags = ["--state", tmp_path / "unused", "--listen", f"{NOT_KNOWN_AS_LOOPBACK}:0"]
    assert "needs TLS and tokens" in refusal(build, "sla2-coordinator", *flags, "--storage", tmp_path)
    for guard in ["--insecure"], ["--credentials", keys / "coordinator"]:
        assert "--storage must name" in refusal(build, "sla2-coordinator", *flags, *guard)

    remote = ["--coordinator", cluster.address.replace("127.0.0.1", NOT_KNOWN_AS_LOOPBACK)]
    assert "needs --credentials" in refusal(build, "sla2-worker", *remote, "--engine", engine)
    assert "needs --credentials" in refusal(build, "sla2", "list", *remote)
    cluster.sla2("list", *remote, "--insecure")


def test_job_must_keep_to_the_storage(new_cluster, new_job, tmp_path):
    job, outside = new_job(ranks=1), new_job(ranks=1).file.parent
    root = job.file.parent
    cluster = new_cluster("--storage", root)
    (root / "link").symlink_to(outside)
    for key, path in [
        ("output", outside / "out"),
        ("output", root / "link/out"),
        ("data.path", root / "link/inputs"),
        ("data.cache", root / ".." / "cache"),
        ("model.text_encoder", outside / "encoder"),
    ]:
        told = cluster.sla2("submit", job.file, "--set", f"{key}={path}", status=2).stderr
        assert f"{key}: " in told and "outside the coordinator's storage" in told

    cluster.start_worker()
    cluster.sla2("wait", cluster.submit(job.file))
    assert job.await_rank("pretrain.1.0", "started")["storage"] == str(root)


def test_output_that_becomes_a_link_after_the_submit_is_refused(new_cluster, new_job, tmp_path):
    job = new_job()
    cluster = new_cluster("--storage", job.file.parent)
    id = cluster.submit(job.file)
    job.output.symlink_to(tmp_path / "elsewhere")
    cluster.start_worker()
    assert "leads outside" in cluster.sla2("wait", id, status=2).stderr
    assert not (tmp_path / "elsewhere").exists()


def test_names_stay_text(cluster, new_job, tmp_path):
    name = f"'); DROP TABLE jobs; -- $(touch {tmp_path}/ran) %s {{}} \"\\"
    cluster.start_worker(name=name)
    id = cluster.submit(new_job(name=name).file)
    cluster.sla2("wait", id)
    cluster.sla2("drain", name)
    cluster.coordinator.stop()
    cluster.start_coordinator()
    assert [job["name"] for job in cluster.jobs()] == [name]
    assert [(worker["name"], worker["drained"]) for worker in cluster.workers()] == [(name, True)]
    assert not (tmp_path / "ran").exists()
