"""Freezes a rank at the moment it publishes a path. Steps are so quick that a test which polled could be late."""

import glob
import os

from support.cluster import eventually, state_of


class Tripwire:
    """For the processes that have `environment`."""

    def __init__(self, build, folder):
        library = build / "tests/lib/libtripwire.so"
        assert library.exists(), "build the target tripwire"
        self._file = folder / "tripwire"
        self.environment = {"LD_PRELOAD": f"{library} {os.environ['LD_PRELOAD']}", "TRIPWIRE": str(self._file)}

    def set(self, folder, pattern):
        self._file.write_text(f"{glob.escape(str(folder))}/{pattern}")

    def await_frozen(self, timeout):
        """Gives the process, which SIGCONT wakes."""
        (tripped,) = eventually(lambda: list(self._file.parent.glob(f"{self._file.name}.*")), timeout)
        tripped.unlink()
        pid = int(tripped.suffix[1:])
        eventually(lambda: state_of(pid) == "T")
        return pid
