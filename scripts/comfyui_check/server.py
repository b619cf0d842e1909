"""A ComfyUI on loopback, with all its files in a folder of its own."""

import contextlib
import json
import socket
import subprocess
import time
import urllib.error
import urllib.request
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file

from comfyui_check.workflow import Json

_PATIENCE_SECONDS = 600


class Refusal(Exception):
    """What a node has raised, as ComfyUI's page would show it."""


class Server:
    def __init__(self, process: subprocess.Popen[bytes], port: int, base: Path) -> None:
        self._process, self._port, self.base = process, port, base

    def call(self, path: str, body: Json | None = None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with without_proxy.open(f"http://127.0.0.1:{self._port}{path}", data, _PATIENCE_SECONDS) as reply:
                return json.load(reply)
        except urllib.error.HTTPError as error:
            raise RuntimeError(f"ComfyUI refused {path}: {error.read().decode()}") from error

    def wait_for(self, path: str) -> Any:
        """The first answer that is not empty."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while self._process.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(urllib.error.URLError):
                if answer := self.call(path):
                    return answer
            time.sleep(0.3)
        raise RuntimeError(f"ComfyUI has not answered {path}. Its log:\n{(self.base / 'log').read_text()}")

    def run(self, prompt: Json) -> torch.Tensor:
        """The latents that reach the VAE."""
        latents = self.base / "output/latents.safetensors"
        latents.unlink(missing_ok=True)
        name = self.call("/prompt", {"prompt": prompt})["prompt_id"]
        for event, details in self.wait_for(f"/history/{name}")[name]["status"]["messages"]:
            if event == "execution_error":
                raise Refusal(f"{details['node_type']}: {details['exception_message'].strip()}")
        return load_file(latents)["latents"].clone()


@contextlib.contextmanager
def serve(python: str, checkout: Path, base: Path, flags: list[str], environment: dict[str, str]) -> Iterator[Server]:
    # Bound to the end, so that nobody else is given the port while ComfyUI starts. Only one of the two listens.
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    port = holder.getsockname()[1]
    command = [python, str(checkout / "main.py"), "--listen", "127.0.0.1", "--port", str(port), "--cpu", *flags]
    command += ["--base-directory", str(base), "--database-url", "sqlite:///:memory:", "--disable-api-nodes"]
    with (
        holder,
        (base / "log").open("wb") as log,
        subprocess.Popen(command, stdout=log, stderr=log, env=environment) as process,
    ):
        try:
            yield Server(process, port, base)
        finally:
            process.kill()
