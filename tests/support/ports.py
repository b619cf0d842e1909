"""Ports that stay a test's own before its server starts, and between two runs of it."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def held_address() -> Iterator[str]:
    """HOST:PORT on loopback. It refuses connections unless a server that was told this address listens there.

    A port that is merely free can go to anyone who asks for port 0, even to the restarted server's own metrics. Linux
    hands out no port that is bound, yet lets a server with SO_REUSEADDR bind it too, as long as no other listens.
    """
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{holder.getsockname()[1]}"


def port_of(address: str) -> int:
    return int(address.rpartition(":")[2])


@contextmanager
def held_network() -> Iterator[str]:
    """The first three numbers of loopback addresses on which fixed ports are free: no other test has this network."""
    with held_address() as address:
        yield "127.{}.{}".format(*divmod(port_of(address), 256))
