"""`sla2 users`, and what a named user then sees. test_roles.py has who may make each call."""

import hashlib
import json
import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from support.cluster import Cluster, run_sla2
from support.fake_jobs import HOLD, FakeJob

RANK = "calibrate-0.97.1.0"


@pytest.fixture
def keys(build, tmp_path):
    run_sla2(build, "credentials", tmp_path / "keys")
    return tmp_path / "keys"


@pytest.fixture
def root(tmp_path):
    (tmp_path / "storage").mkdir()
    return tmp_path / "storage"


@pytest.fixture
def team(new_cluster, keys, root):
    return new_cluster("--storage", root, credentials=keys)


def add(team, name, *flags):
    """The flags with which this new user calls."""
    team.sla2("users", "add", name, "--role", "user", "--out", team.folder / name, *flags)
    return "--credentials", team.folder / name


def with_token(keys, token):
    """Makes a folder as `sla2 users add` says to."""
    folder = keys / hashlib.sha256(token.encode()).hexdigest()
    folder.mkdir()
    shutil.copy(keys / "user/ca.crt", folder)
    (folder / "token").write_text(token)
    return "--credentials", folder


def test_token_works_at_once_is_stored_as_a_hash_and_is_in_a_backup(team, keys, root, tmp_path):
    added = team.sla2("users", "add", "alice", "--role", "user", "--slots", 2)
    assert f"a copy of {keys}/user/ca.crt" in added.stderr
    token, alice = added.stdout.strip(), with_token(keys, added.stdout)
    team.sla2("backup", tmp_path / "backup.db")
    stored = b"".join(path.read_bytes() for path in [*team.state.iterdir(), team.coordinator.log])
    assert token.encode() not in stored and hashlib.sha256(token.encode()).hexdigest().encode() in stored
    team.restore(tmp_path / "backup.db")
    assert json.loads(team.sla2("whoami", "--json", *alice).stdout) == {
        "user": {"name": "alice", "role": "user", "slots": 2, "removed": False},
        "home": str(root / "users/alice"),
    }
    assert "needs the role admin, and alice has the role user" in team.sla2("users", "list", *alice, status=2).stderr


def test_removed_user_keeps_their_name_and_jobs_and_comes_back_with_a_new_token(team, keys, root):
    old = add(team, "alice")
    id = team.submit(FakeJob(root / "users/alice/job", {}).file, *old)
    assert "alice has 1 job left" in team.sla2("users", "remove", "alice").stderr
    assert "does not accept this token" in team.sla2("list", *old, status=2).stderr
    assert team.sla2("users", "list").stdout.split() == ["NAME", "ROLE", "SLOTS", "alice", "removed", "any"]
    assert "still owns" in team.sla2("users", "add", "alice", "--role", "user", status=2).stderr
    new = with_token(keys, team.sla2("users", "set", "alice", "--new-token").stdout)
    team.sla2("list", *old, status=2)
    assert team.sla2("cancel", id, *new).stdout == f"{id} cancelled\n"


def test_mistakes_are_named_and_make_no_user(team, keys):
    for arguments, cause in [
        (["add", "alice"], "--role is required"),
        (["add", "alice", "--role", "worker"], "viewer, user or admin"),
        (["add", "../alice", "--role", "user"], "cannot be a user's name"),
        (["add", "alice", "--role", "user", "--slots", 0], "--slots"),
        (["add", "alice", "--role", "user", "--out", keys], "never overwritten"),
        (["set", "alice", "--slots", 1], "no user 'alice'"),
        (["set", "alice"], "say what to change"),
        (["remove", "alice"], "no user 'alice'"),
    ]:
        assert cause in team.sla2("users", *arguments, status=2).stderr
    assert json.loads(team.sla2("users", "list", "--json").stdout) == {"users": []}


def test_coordinator_without_credentials_has_no_users(cluster):
    assert "everybody is an admin" in cluster.sla2("users", "add", "alice", "--role", "viewer", status=2).stderr
    assert cluster.sla2("whoami").stdout.split() == ["Name", "-", "Role", "admin", "Slots", "any"]


def test_owners_quota_and_usage_show(team, root):
    alice, bob = add(team, "alice", "--slots", 1), add(team, "bob")
    team.start_worker(slots=2)
    job = FakeJob(root / "users/alice/job", {"*": HOLD}, levels=(0.97, 0.98))
    id = team.submit(job.file, *alice)
    job.await_rank(RANK)
    team.sla2("wait", team.submit(FakeJob(root / "users/bob/job", {}).file, *bob))
    shown = team.sla2("show", id, *bob).stdout
    assert re.search(r"Owner +alice", shown) and "too little of their quota of 1" in shown
    assert f"job {id} belongs to alice" in team.sla2("cancel", id, *bob, status=2).stderr
    assert team.sla2("users", "set", "alice", "--no-quota").stdout.split()[3:] == ["alice", "user", "any"]
    job.await_rank("calibrate-0.98.1.0")
    job.open()
    team.sla2("wait", id)

    assert [line.split()[2] for line in team.sla2("list").stdout.splitlines()] == ["OWNER", "alice", "bob"]
    assert re.search(r"\nUSER +JOBS +WORKING +REDONE +WAITING\n((alice|bob) +1 .*\n){2}$", team.sla2("usage").stdout)
    usage = json.loads(team.sla2("usage", "--json").stdout)
    assert {user["name"]: user["slot_seconds"] for user in usage["users"]} == {
        job["owner"]: job["slot_seconds"] for job in usage["jobs"]
    }


def test_worker_refuses_an_output_that_has_become_a_link_to_another_home(team, root):
    job = FakeJob(root / "users/alice/job", {})
    id = team.submit(job.file, *add(team, "alice"))
    job.output.symlink_to(root / "users/bob/run")
    team.start_worker()
    assert "leads outside the home of alice" in team.sla2("wait", id, status=2).stderr
    assert not (root / "users/bob").exists()


def test_name_means_ones_own_job_before_anothers(team, root):
    users = {name: add(team, name) for name in ("alice", "bob", "carol")}
    ids = {name: team.submit(FakeJob(root / "users" / name, {}).file, *users[name]) for name in ("alice", "bob")}

    def shown(user):
        return json.loads(team.sla2("show", "job", "--json", *users[user]).stdout)["id"]

    assert {name: shown(name) for name in ids} == ids
    assert "may be any of the jobs" in team.sla2("show", "job", *users["carol"], status=2).stderr
    team.sla2("cancel", "job", *users["alice"])
    assert (shown("alice"), shown("carol")) == (ids["alice"], ids["bob"])


def test_users_of_a_stored_state_are_let_in(build, keys, tmp_path):
    (tmp_path / "state").mkdir()
    with closing(sqlite3.connect(tmp_path / "state/state.db")) as database:
        database.executescript(Path(__file__).with_name("states").joinpath("version-04.sql").read_text())
    with Cluster(build, tmp_path, credentials=keys) as cluster:
        assert cluster.sla2("users", "list").stdout.split()[3:] == ["alice", "user", "2", "bob", "removed", "any"]
        assert "alice" in cluster.sla2("whoami", *with_token(keys, "the-token-of-alice")).stdout
