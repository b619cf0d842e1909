"""A relay on loopback that counts what it carries, and fails as a laptop's connection does."""

import math
import socket
import threading
from contextlib import suppress

from support.ports import port_of


class CutLine:
    """Drops its connections once after `cut_after` bytes, and carries nothing after `stall_after`.

    Between the last byte and the cut it calls `before_cut`.
    """

    def __init__(self, target, cut_after=math.inf, stall_after=math.inf, before_cut=lambda: None):
        self._target = "127.0.0.1", port_of(target)
        self._cut_after, self._stall_after, self._before_cut = cut_after, stall_after, before_cut
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._lock = threading.Lock()
        self._ends = []
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self.bytes = self.cuts = 0

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self._drop(self._ends)
        for end in self._ends:
            end.close()

    @property
    def has_stalled(self):
        return self.bytes >= self._stall_after

    def _accept(self):
        with suppress(OSError):
            while True:
                ends = self._listener.accept()[0], socket.create_connection(self._target)
                self._ends += ends
                for pair in ends, ends[::-1]:
                    threading.Thread(target=self._carry, args=pair, daemon=True).start()

    def _carry(self, source, sink):
        with suppress(OSError):
            while data := source.recv(2**16):
                with self._lock:
                    if self.has_stalled:
                        return
                    self.bytes += len(data)
                    is_cut = self.bytes >= self._cut_after and not self.cuts
                    self.cuts += is_cut
                if is_cut:
                    self._before_cut()
                    break
                sink.sendall(data)
        self._drop([source, sink])

    @staticmethod
    def _drop(ends):
        for end in ends:
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
