"""A channel to the coordinator, which describes its own messages by gRPC's reflection."""

import ipaddress
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import grpc
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

T = TypeVar("T")

_DEFAULT_ADDRESS = "127.0.0.1:7420"
_OPTIONS = [
    # A proxy that is set for downloads must not carry the cluster's own traffic.
    ("grpc.enable_http_proxy", 0),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.max_receive_message_length", 64 << 20),
]
_UNANSWERED = grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED, grpc.StatusCode.CANCELLED
_REFUSED = (
    grpc.StatusCode.INVALID_ARGUMENT,
    grpc.StatusCode.NOT_FOUND,
    grpc.StatusCode.PERMISSION_DENIED,
    grpc.StatusCode.UNAUTHENTICATED,
)
# A submission may wait for a large data folder to be listed.
_ANSWER_SECONDS = 600


class Error(Exception):
    """The coordinator failed, or could not be reached."""


class Refused(Error):
    """The job, the arguments or the token are at fault, as for the exit status 2 of the command."""


def _is_loopback(address: str) -> bool:
    host = address.rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _read_credentials(folder: Path) -> Any:
    try:
        authority, tokens = (folder / "ca.crt").read_bytes(), (folder / "token").read_text().split()
    except OSError as error:
        raise Refused(f"{folder} is no folder of a user's credentials: {error}") from None
    if not tokens:
        raise Refused(f"{folder / 'token'} is empty")
    return grpc.composite_channel_credentials(
        grpc.ssl_channel_credentials(authority), grpc.access_token_call_credentials(tokens[0])
    )


class Connection:
    def __init__(
        self, address: str | None, credentials: str | os.PathLike[str] | None, insecure: bool, patience: float
    ) -> None:
        address = address or os.environ.get("SLA2_COORDINATOR") or _DEFAULT_ADDRESS
        credentials = credentials or os.environ.get("SLA2_CREDENTIALS")
        # What tells the command the same.
        self.flags = ["--coordinator", address]
        # The scheme keeps a host named "unix" from being read as one.
        target = f"dns:///{address}"
        if credentials:
            self.flags += ["--credentials", os.path.abspath(credentials)]
            self._channel = grpc.secure_channel(target, _read_credentials(Path(credentials)), _OPTIONS)
        elif insecure or os.environ.get("SLA2_INSECURE") == "1" or _is_loopback(address):
            self.flags.append("--insecure")
            self._channel = grpc.insecure_channel(target, _OPTIONS)
        else:
            raise Refused(f"{address} is not a loopback address, so it needs credentials, or insecure=True")
        self._address = address
        self._patience = patience
        self._has_answered = False
        self._pool = descriptor_pool.DescriptorPool()
        self._schemas: set[str] = set()
        self._services: dict[str, Any] = {}

    def close(self) -> None:
        self._channel.close()

    def call(self, method: str, **fields: Any) -> Any:
        """`method` is as in "JobService/GetJob"."""
        function, request = self._prepare(self._channel.unary_unary, method, fields)
        return self.persist(lambda: function(request, timeout=_ANSWER_SECONDS))

    def stream(self, method: str, **fields: Any) -> Iterator[Any]:
        """Read it within persist()."""
        function, request = self._prepare(self._channel.unary_stream, method, fields)
        responses = function(request)
        try:
            yield from responses
        finally:
            responses.cancel()

    def persist(self, work: Callable[[], T]) -> T:
        """Repeats work that is cut off, until the coordinator has been away for too long."""
        absent_since = None
        while True:
            started = time.monotonic()
            try:
                result = work()
                self._has_answered = True
                return result
            except grpc.RpcError as error:
                if error.code() not in _UNANSWERED:
                    raise (Refused if error.code() in _REFUSED else Error)(error.details()) from None
                # A stream that lasted so long had reached the coordinator.
                if absent_since is None or time.monotonic() - started > 30:
                    absent_since = time.monotonic()
                if not self._has_answered or time.monotonic() - absent_since > self._patience:
                    raise Error(f"no coordinator answers at {self._address}: {error.details()}") from None
            time.sleep(0.5)

    def _prepare(self, kind: Any, method: str, fields: dict[str, Any]) -> tuple[Any, Any]:
        service, name = f"sla2.v1.{method}".split("/")
        if service not in self._services:
            self._services[service] = self.persist(lambda: self._describe(service))
        described = self._services[service].methods_by_name[name]
        request, response = map(message_factory.GetMessageClass, (described.input_type, described.output_type))
        if unknown := fields.keys() - described.input_type.fields_by_name.keys():
            raise Error(f"the coordinator at {self._address} is too old: its {name} takes no {min(unknown)}")
        function = kind(f"/{service}/{name}", request.SerializeToString, response.FromString)
        return function, request(**fields)

    def _describe(self, service: str) -> Any:
        question = reflection_pb2.ServerReflectionRequest(file_containing_symbol=service)
        (answer,) = reflection_pb2_grpc.ServerReflectionStub(self._channel).ServerReflectionInfo(
            iter([question]), timeout=30
        )
        if answer.HasField("error_response"):
            raise Error(f"the coordinator at {self._address} is too old: it has no {service}")
        parsed = map(
            descriptor_pb2.FileDescriptorProto.FromString, answer.file_descriptor_response.file_descriptor_proto
        )
        schemas = {schema.name: schema for schema in parsed}

        def add(name: str) -> None:
            if name not in self._schemas:
                for needed in schemas[name].dependency:
                    add(needed)
                self._pool.Add(schemas[name])
                self._schemas.add(name)

        for name in schemas:
            add(name)
        return self._pool.FindServiceByName(service)
