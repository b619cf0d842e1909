"""A cluster with users, as one who shares no file system with it sees it."""

import hashlib
import os
from contextlib import contextmanager

from sla2.client import Client
from support.cluster import Cluster, run_sla2
from support.fake_jobs import FakeJob


class Site:
    """A coordinator over TLS with one storage root, no worker, and the users ann and bob."""

    def __init__(self, cluster, folder):
        self.cluster, self.folder, self.root = cluster, folder, folder / "storage"
        self.home = self.root / "users/ann"
        self.clients = {}
        for name in "ann", "bob":
            (folder / name).mkdir()
            (folder / name / "token").write_text(cluster.sla2("users", "add", name, "--role", "user").stdout)
            (folder / name / "ca.crt").write_bytes((folder / "keys/user/ca.crt").read_bytes())
            self.clients[name] = Client(cluster.address, folder / name, patience=60)
        self.ann = self.clients["ann"]

    def sla2(self, *arguments, user="ann", **options):
        return self.cluster.sla2(*arguments, "--credentials", self.folder / user, **options)

    def call(self, method, user="ann", **fields):
        return self.clients[user]._connection.call(method, **fields)

    def read(self, id, path, **fields):
        connection = self.ann._connection
        return connection.persist(lambda: list(connection.stream("FileService/Fetch", id=id, path=path, **fields)))

    def send(self, data, piece=None, offset=0, user="ann"):
        pieces = [{"contents": contents_of(data), "offset": offset, "data": data if piece is None else piece}]
        (progress,) = self.call("FileService/Upload", user, pieces=pieces).files
        return progress.stored, progress.is_verified

    def place(self, files, user="ann"):
        named = [{"path": path, "contents": contents_of(data)} for path, data in files.items()]
        return self.call("FileService/PlaceFiles", user, files=named)

    def job_with(self, name, files):
        """A job that waits, whose output has these files."""
        job = FakeJob(self.home / name, {})
        id = self.sla2("submit", job.file).stdout.strip()
        write(job.output, {"job.json": b"{}"} | files)
        return id, job.output


def contents_of(data):
    return {"sha256": hashlib.sha256(data).hexdigest(), "size": len(data)}


def write(folder, files):
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)


def tree(folder):
    """Its files, but for what a fetch notes for the next."""
    files = (path for path in folder.rglob("*") if path.is_file() and path.parent.name != ".sla2-fetched")
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


@contextmanager
def open_site(build, folder, *flags):
    run_sla2(build, "credentials", folder / "keys")
    (folder / "storage").mkdir()
    with Cluster(build, folder, "--storage", folder / "storage", *flags, credentials=folder / "keys") as cluster:
        site = Site(cluster, folder)
        yield site
        for client in site.clients.values():
            client.close()


def with_empty_folder(folder, command, size=4096):
    """The command, for which alone the folder is an empty file system of that size."""
    as_root = ["--map-root-user"] if os.geteuid() != 0 else []
    script = f'mount -t tmpfs -o size={size} none "$0" && exec "$@"'
    return ["unshare", "--mount", *as_root, "sh", "-c", script, folder, *command]
