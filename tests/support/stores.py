"""Servers on loopback for the tests of downloads: SeaweedFS for S3, and a small stand-in for the Hugging Face Hub."""

import contextlib
import hashlib
import json
import os
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit

from support.cluster import eventually
from support.ports import held_address, port_of

HOST = "127.0.0.1"
TOOLS = Path(sys.executable).parent
KEY, SECRET = "test-key", "test-secret-8c1f0a"


class Server(ThreadingHTTPServer):
    """Answers each request with `answer`, and lists it in `requests`."""

    def __init__(self):
        class Handler(BaseHTTPRequestHandler):
            def handle_any(handler):
                self.requests.append((handler.command, unquote(handler.path)))
                status, headers, body = self.answer(handler)
                handler.send_response(status)
                for name, value in ({"Content-Length": len(body)} | headers).items():
                    handler.send_header(name, str(value))
                handler.end_headers()
                with contextlib.suppress(ConnectionError):
                    handler.wfile.write(b"" if handler.command == "HEAD" else body)

            do_CONNECT = do_GET = do_HEAD = do_POST = do_PUT = handle_any

            def log_message(*_):
                pass

        super().__init__((HOST, 0), Handler)
        self.requests = []
        self.url = f"http://{HOST}:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def answer(self, request):
        return 404, {}, b""

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


def sealed_environment(trap, home):
    """No keys, and whatever is meant for another host or for a cloud's metadata goes to `trap`."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("AWS_", "HF_", "RCLONE_"))}
    proxies = {
        name: trap.url for scheme in ("http", "https") for name in (f"{scheme}_proxy", f"{scheme}_proxy".upper())
    }
    own = {"HOME": str(home), "HF_HOME": str(home / "hf"), "PATH": f"{TOOLS}:{os.environ['PATH']}"}
    local = {"no_proxy": HOST, "NO_PROXY": HOST, "HF_HUB_OFFLINE": "1", "CUDA_VISIBLE_DEVICES": ""}
    return kept | proxies | own | local | {"AWS_EC2_METADATA_SERVICE_ENDPOINT": trap.url}


def files_below(folder):
    return {str(file.relative_to(folder)): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


class Hub(Server):
    """`models` gives the files of each name. Those in `gated` need TOKEN. `on_download` may hold a file back."""

    TOKEN = "hf_testtoken5b7e"

    def __init__(self, models):
        super().__init__()
        self.models = models
        self.gated = set()
        self.on_download = lambda file: None

    def downloads(self):
        return [path.split("/", 5)[5] for method, path in self.requests if method == "GET" and "/resolve/" in path]

    def answer(self, request):
        words = unquote(urlsplit(request.path).path).removeprefix("/api/models").split("/")[1:]
        name, action = "/".join(words[:2]), words[2:3]
        if name not in self.models:
            return 401, {"X-Error-Code": "RepoNotFound"}, b""
        files = self.models[name]
        commit = hashlib.sha1(repr(sorted((file, len(data)) for file, data in files.items())).encode()).hexdigest()

        def etag(file):
            return hashlib.sha1(file.encode() + files[file][:4096]).hexdigest()

        if action == ["tree"]:
            tree = [{"type": "file", "path": file, "size": len(files[file]), "oid": etag(file)} for file in files]
            return 200, {}, json.dumps(tree).encode()
        if action != ["resolve"]:
            return 200, {}, json.dumps({"id": name, "sha": commit}).encode()
        if name in self.gated and request.headers["Authorization"] != f"Bearer {self.TOKEN}":
            return 401, {"X-Error-Code": "GatedRepo"}, b""
        file = "/".join(words[4:])
        if request.command == "GET":
            self.on_download(file)
        return 200, {"ETag": f'"{etag(file)}"', "X-Repo-Commit": commit}, files[file]


class Seaweed:
    """An S3 server with the bucket `bucket`. Jobs reach it through a relay, which can kill it in mid-transfer."""

    def __init__(self, folder, environment):
        self.folder = folder
        self._held = contextlib.ExitStack()
        self.ports = [port_of(self._held.enter_context(held_address())) for _ in range(8)]
        keys = {"AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET}
        self._environment = environment
        identity = {"name": "test", "credentials": [{"accessKey": KEY, "secretKey": SECRET}], "actions": ["Admin"]}
        (folder / "keys.json").write_text(json.dumps({"identities": [identity]}))
        self._listener = socket.create_server((HOST, 0))
        self.variables = keys | {"AWS_ENDPOINT_URL": f"http://{HOST}:{self._listener.getsockname()[1]}"}
        self.bytes_until_killed = None
        self.killed = threading.Event()

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._listener.close()
        self.process.kill()
        self.process.wait()
        self._held.close()

    def start(self):
        names = [f"{part}.port{kind}" for part in ("s3", "master", "volume", "filer") for kind in ("", ".grpc")]
        flags = [f"-{name}={port}" for name, port in zip(names, self.ports, strict=True)]
        flags += [f"-{part}.localSocket={self.folder}/{part}" for part in ("s3", "filer")]
        flags += [f"-ip={HOST}", f"-ip.bind={HOST}", "-master.telemetry=false", "-master.peers=none"]
        flags += ["-s3", "-s3.config=keys.json", "-s3.port.iceberg=0", "-dir=.", "-master.volumeSizeLimitMB=256"]
        flags += ["-volume.max=32", "-volume.minFreeSpace=0"]
        with (self.folder / "log").open("ab") as log:
            environment = self._environment | {"AWS_EC2_METADATA_DISABLED": "true"}
            self.process = subprocess.Popen(
                ["weed", "server", *flags], cwd=self.folder, env=environment, stdout=log, stderr=log
            )

        def takes_objects():
            assert self.process.poll() is None, (self.folder / "log").read_text()
            return self.rclone("copyto", "-I", self.folder / "keys.json", ":s3:bucket/up", check=False).returncode == 0

        eventually(takes_objects, pause=0.5)

    def rclone(self, *arguments, check=True):
        flags = [f"--s3-endpoint=http://{HOST}:{self.ports[0]}", "--s3-provider=Other", "--config=/dev/null"]
        flags += [f"--s3-access-key-id={KEY}", f"--s3-secret-access-key={SECRET}", "--retries=1"]
        flags += [] if check else ["--low-level-retries=1"]
        done = subprocess.run(["rclone", *flags, *arguments], env=self._environment, capture_output=True, text=True)
        assert done.returncode == 0 or not check, done.stderr
        return done

    def put(self, source, name):
        self.rclone("copyto", "--ignore-times", source, f":s3:bucket/{name}")

    def names(self, folder):
        return set(self.rclone("lsf", "-R", "--files-only", f":s3:bucket/{folder}").stdout.splitlines())

    def files(self, folder, scratch):
        self.rclone("sync", "--ignore-times", f":s3:bucket/{folder}", scratch)
        return files_below(scratch)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._relay, args=(self._listener.accept()[0],), daemon=True).start()

    def _relay(self, client):
        with client, contextlib.suppress(OSError), socket.create_connection((HOST, self.ports[0])) as server:
            threading.Thread(target=self._pump, args=(server, client, False), daemon=True).start()
            self._pump(client, server, True)

    def _pump(self, source, target, is_upload):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 18):
                if is_upload and self.bytes_until_killed is not None and not self.killed.is_set():
                    self.bytes_until_killed -= len(data)
                    if self.bytes_until_killed < 0:
                        self.process.kill()
                        self.process.wait()
                        self.killed.set()
                target.sendall(data)
        with contextlib.suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)
