"""Every call of every service against every caller, over gRPC and through the web page's routes."""

import hashlib
import http.client
import itertools
import json
import ssl
from contextlib import closing
from pathlib import Path

import grpc
import pytest
from google.protobuf import descriptor_pool, json_format, message_factory
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

from support.cluster import PATIENCE, Cluster, run_sla2
from support.fake_jobs import FakeJob

# "owner" has the role user, and "demoted" is a viewer who has a job from before. "shared" is the token of user.token.
KNOWN = ("worker", "viewer", "demoted", "user", "owner", "admin", "shared")
UNKNOWN = ("without", "empty", "shorter", "longer", "hash", "removed", "renewed")

# Who is let in. Whoever is "owner" is let in to their own jobs alone, unless "user" is let in too.
EXPECTED = {
    "JobService.ListJobs": "      viewer demoted user owner admin shared",
    "JobService.GetJob": "        viewer demoted user owner admin shared",
    "JobService.ReadLog": "       viewer demoted user owner admin shared",
    "JobService.ListWorkers": "   viewer demoted user owner admin shared",
    "JobService.GetUsage": "      viewer demoted user owner admin shared",
    "UserService.GetCaller": "    viewer demoted user owner admin shared",
    "JobService.SubmitJob": "                    user owner admin shared",
    "FileService.GetHome": "                     user owner admin shared",
    "FileService.PlaceFiles": "                  user owner admin shared",
    "FileService.Upload": "                      user owner admin shared",
    "JobService.CancelJob": "                         owner admin shared",
    "JobService.PauseJob": "                          owner admin shared",
    "JobService.ResumeJob": "                         owner admin shared",
    "JobService.SetPriority": "                       owner admin shared",
    "FileService.ListFiles": "                        owner admin shared",
    "FileService.Fetch": "                            owner admin shared",
    "JobService.DrainWorker": "                             admin shared",
    "JobService.CordonWorker": "                            admin shared",
    "BackupService.Backup": "                               admin shared",
    "UserService.AddUser": "                                admin shared",
    "UserService.UpdateUser": "                             admin shared",
    "UserService.RemoveUser": "                             admin shared",
    "UserService.ListUsers": "                              admin shared",
    "WorkerService.Heartbeat": "worker",
}

# The page has no route to any other call, whoever asks.
ON_THE_PAGE = {
    "JobService.ListJobs",
    "JobService.GetJob",
    "JobService.ReadLog",
    "JobService.ListWorkers",
    "JobService.PauseJob",
    "JobService.ResumeJob",
    "JobService.CancelJob",
    "UserService.GetCaller",
    "FileService.Fetch",
}

HTTP_CODES = {200: "OK", 400: "INVALID_ARGUMENT", 401: "UNAUTHENTICATED", 403: "PERMISSION_DENIED", 404: "NOT_FOUND"}


class Team:
    """A coordinator over TLS with a token for each caller. Its jobs wait, since no worker has their device."""

    def __init__(self, cluster, keys, root, channel):
        self.root, self.channel = root, channel
        self.web = cluster.coordinator.read_address("web page on ")
        self.tls = ssl.create_default_context(cafile=keys / "user/ca.crt")
        database = ProtoReflectionDescriptorDatabase(channel)
        pool = descriptor_pool.DescriptorPool(database)
        self.services = [
            pool.FindServiceByName(name) for name in database.get_services() if not name.startswith("grpc.")
        ]
        self.methods = {f"{one.name}.{method.name}": method for one in self.services for method in one.methods}
        self.numbers = itertools.count()
        recordings = FakeJob(root / "common", {}).file.with_name("inputs")
        self.job = {
            "name": "job",
            "device": "DEVICE_CPU",
            "calibrate": {"recordings": str(recordings), "sparsity": [0.97]},
        }

        shared = (keys / "user/token").read_text().strip()
        self.tokens = {"shared": shared, "worker": (keys / "worker/token").read_text().strip()}
        roles = {"viewer": "VIEWER", "admin": "ADMIN", "removed": "ADMIN", "renewed": "ADMIN"}
        for name in "viewer", "demoted", "user", "owner", "admin", "removed", "renewed":
            self.tokens[name] = self.add_user(name, roles.get(name, "USER"))
        self.ask("UserService.RemoveUser", name="removed")
        self.ask("UserService.UpdateUser", name="renewed", new_token=True)
        self.ask("UserService.UpdateUser", name="demoted", role="ROLE_VIEWER")
        admin = self.tokens["admin"]
        self.tokens |= {"without": None, "empty": "", "shorter": shared[:-1], "longer": admin + "0"}
        self.tokens["hash"] = hashlib.sha256(admin.encode()).hexdigest()

    def headers(self, caller):
        return {} if self.tokens[caller] is None else {"authorization": f"Bearer {self.tokens[caller]}"}

    def start(self, name, caller, fields):
        method = self.methods[name]
        request = json_format.ParseDict(fields, message_factory.GetMessageClass(method.input_type)())
        parse = message_factory.GetMessageClass(method.output_type).FromString
        # On the wire, any call that takes one request is a stream of answers.
        call = self.channel.unary_stream(f"/{method.containing_service.full_name}/{method.name}", None, parse)
        return call(request.SerializeToString(), metadata=list(self.headers(caller).items()), timeout=PATIENCE)

    def ask(self, method, caller="shared", /, **fields):
        return list(self.start(method, caller, fields))[0]

    def by_grpc(self, name, caller, fields):
        try:
            list(self.start(name, caller, fields))
        except grpc.RpcError as error:
            return error.code().name
        return "OK"

    def http(self, verb, path, headers, body=None):
        host = self.web.removeprefix("https://").removesuffix("/")
        with closing(http.client.HTTPSConnection(host, context=self.tls, timeout=PATIENCE)) as connection:
            connection.request(verb, path, body, headers)
            response = connection.getresponse()
            return response.status, response.read()

    def by_web(self, name, caller, fields):
        headers = self.headers(caller) | {"content-type": "application/json"}
        return HTTP_CODES[self.http("POST", f"/api/sla2.v1.{name.replace('.', '/')}", headers, json.dumps(fields))[0]]

    def add_user(self, name, role="USER"):
        return self.ask("UserService.AddUser", user={"name": name, "role": f"ROLE_{role}"}).token

    def submission(self, caller):
        number = str(next(self.numbers))
        return {"request_id": number, "job": self.job | {"output": str(self.root / "users" / caller / number)}}

    def new_job(self, owner, state):
        """With one file in its output folder."""
        if owner == "demoted":
            self.ask("UserService.UpdateUser", name=owner, role="ROLE_USER")
        request = self.submission(owner)
        id = self.ask("JobService.SubmitJob", owner, **request).id
        if owner == "demoted":
            self.ask("UserService.UpdateUser", name=owner, role="ROLE_VIEWER")
        output = Path(request["job"]["output"])
        output.mkdir(parents=True)
        (output / "job.json").write_text("{}")
        if state != "queued":
            self.ask({"paused": "JobService.PauseJob", "ended": "JobService.CancelJob"}[state], id=id)
        return id

    def fields(self, name, caller):
        """A request that succeeds if it is let in, and changes something if its call can. It lacks a job's id."""
        word = f"name-{next(self.numbers)}"
        worker = {"id": word, "name": word, "host": "127.0.0.1", "slots": 1, "threads": 1, "gpus": 1}
        contents = {"sha256": hashlib.sha256(b"").hexdigest()}
        match name.partition(".")[2]:
            case "SubmitJob":
                return self.submission(caller)
            case "SetPriority":
                return {"priority": -1}
            case "Fetch":
                return {"path": "job.json"}
            case "Upload":
                return {"pieces": [{"contents": contents}]}
            case "PlaceFiles":
                return {"files": [{"path": "bmFtZQ==", "contents": contents}]}
            case "Heartbeat":
                return {"worker": worker}
            case "DrainWorker" | "CordonWorker":
                self.ask("WorkerService.Heartbeat", "worker", worker=worker)
                return {"name": word}
            case "AddUser":
                return {"user": {"name": word, "role": "ROLE_USER"}}
            case "UpdateUser" | "RemoveUser":
                self.add_user(word)
                return {"name": word} | ({"slots": 1} if name.endswith("UpdateUser") else {})
        return {}

    def state(self):
        return (
            [(job.id, job.state, job.priority) for job in self.ask("JobService.ListJobs").jobs],
            [(one.worker.name, one.drained, one.cordoned) for one in self.ask("JobService.ListWorkers").workers],
            self.ask("UserService.ListUsers"),
            sorted(self.root.glob("users/*/uploads")),
        )


@pytest.fixture(scope="module")
def team(build, tmp_path_factory):
    folder = tmp_path_factory.mktemp("team")
    keys, root = folder / "keys", folder / "storage"
    root.mkdir()
    run_sla2(build, "credentials", keys)
    flags = ["--storage", root, "--web", "127.0.0.1:0", "--lease-seconds", 3600]
    tls = grpc.ssl_channel_credentials((keys / "user/ca.crt").read_bytes())
    with (
        Cluster(build, folder, *flags, credentials=keys) as cluster,
        grpc.secure_channel(cluster.address, tls, [("grpc.enable_http_proxy", 0)]) as channel,
    ):
        yield Team(cluster, keys, root, channel)


def test_each_call_has_its_row_and_health_and_reflection_need_no_token(team):
    assert set(team.methods) == set(EXPECTED)
    for service in team.services:
        health = health_pb2_grpc.HealthStub(team.channel).Check(
            health_pb2.HealthCheckRequest(service=service.full_name)
        )
        assert health.status == health_pb2.HealthCheckResponse.SERVING


def expected_code(name, caller, owner, state):
    allowed = EXPECTED[name].split()
    if caller in UNKNOWN:
        return "UNAUTHENTICATED"
    if caller not in allowed or (caller == "owner" != owner and "user" not in allowed):
        return "PERMISSION_DENIED"
    steers = name.endswith(("PauseJob", "ResumeJob", "SetPriority"))
    return "INVALID_ARGUMENT" if steers and state == "ended" else "OK"


@pytest.mark.parametrize("door", ["grpc", "web"])
@pytest.mark.parametrize("name", EXPECTED)
def test_call_lets_in_whom_it_should_and_a_refusal_changes_nothing(team, name, door):
    jobs = [(None, None)]
    if "id" in team.methods[name].input_type.fields_by_name:
        jobs = itertools.product(("owner", "demoted", "shared"), ("paused" if "Resume" in name else "queued", "ended"))
    send = team.by_grpc if door == "grpc" else team.by_web
    has_route = door == "grpc" or name in ON_THE_PAGE
    for owner, state in jobs:
        job = {"id": team.new_job(owner, state)} if owner else {}
        codes = {who: expected_code(name, who, owner, state) if has_route else "NOT_FOUND" for who in UNKNOWN + KNOWN}
        for succeeds in False, True:
            requests = {who: team.fields(name, who) | job for who in codes if (codes[who] == "OK") == succeeds}
            before = team.state()
            for who, fields in requests.items():
                assert send(name, who, fields) == codes[who], f"{who}, on the {state} job of {owner}"
            assert succeeds or team.state() == before


def test_the_pages_own_files_are_the_same_for_everybody_and_tell_nothing(team):
    id = team.new_job("owner", "queued")
    answers = {team.http("GET", "/", team.headers(caller)) for caller in UNKNOWN + KNOWN}
    assert [(status, id.encode() in page) for status, page in answers] == [(200, False)]
