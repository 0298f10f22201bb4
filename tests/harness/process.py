"""Child processes that never outlive the tests, and ports that no one else is given."""

import os
import random
import shutil
import signal
import socket
import subprocess
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from .waiting import DEADLINE, wait_for

# Below the ephemeral range, so no outgoing connection takes a port while its server restarts.
_PORTS = range(12000, 32000)
_reservations: list[socket.socket] = []
_random = random.SystemRandom()

# The parent-death signal fires when the spawning *thread* ends, so one lasting thread spawns all.
_spawner = ThreadPoolExecutor(1, "spawner")


def free_port() -> int:
    """A loopback port that is unused, and reserved against other test processes until we exit."""
    for _ in range(1000):
        port = _random.choice(_PORTS)
        reservation = socket.socket(socket.AF_UNIX)
        try:
            reservation.bind(f"\0hibridge-test-port-{port}")
            with socket.socket() as probe:
                probe.bind(("127.0.0.1", port))
        except OSError:
            reservation.close()
        else:
            _reservations.append(reservation)
            return port
    raise RuntimeError("no free port")


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def program(name: str) -> str:
    """The path of an installed program; Debian keeps servers off a plain user's PATH."""
    found = shutil.which(name, path=os.environ.get("PATH", "") + ":/usr/sbin:/usr/local/sbin")
    if found is None:
        raise RuntimeError(f"{name} is not installed: scripts/test installs it")
    return found


class Process:
    """A restartable program, with both output streams appended to `<folder>/output.log`."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self._log = folder / "output.log"
        self._log.touch()
        self._child: subprocess.Popen[bytes] | None = None

    def spawn(self, command: Sequence[str | Path], env: Mapping[str, str] | None = None) -> None:
        if self.running:
            raise RuntimeError(f"{self.folder.name} is running already")
        with self._log.open("ab") as log:
            self._child = _spawner.submit(
                lambda: subprocess.Popen(
                    [program("setpriv"), "--pdeathsig", "KILL", *command],
                    cwd=self.folder,
                    env={**os.environ, **(env or {})},
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                )
            ).result()

    @property
    def _spawned(self) -> subprocess.Popen[bytes]:
        if self._child is None:
            raise RuntimeError(f"{self.folder.name} was never started")
        return self._child

    @property
    def pid(self) -> int:
        return self._spawned.pid

    @property
    def running(self) -> bool:
        return self._child is not None and self._child.poll() is None

    @property
    def logs(self) -> str:
        """All output so far, over every restart."""
        return self._log.read_text(errors="replace")

    def require_running(self) -> None:
        if not self.running:
            raise RuntimeError(
                f"{self.folder.name} ended with {self._spawned.returncode}:\n{self.logs[-4000:]}"
            )

    def wait_log(self, text: str, count: int = 1, timeout: float = DEADLINE) -> None:
        wait_for(lambda: self.logs.count(text) >= count, f"{text!r} in {self._log}", timeout)

    def wait_ports(self, *ports: int, timeout: float = DEADLINE) -> None:
        def all_open() -> bool:
            self.require_running()
            return all(map(is_listening, ports))

        wait_for(all_open, f"{self.folder.name} to listen on {ports}", timeout)

    def wait_exit(self, timeout: float = DEADLINE) -> int:
        return self._spawned.wait(timeout)

    def signal(self, number: int) -> None:
        self._spawned.send_signal(number)

    def stop(self) -> int:
        """Send SIGTERM and return the exit status."""
        self.signal(signal.SIGTERM)
        return self.wait_exit()

    def kill(self) -> None:
        """Send SIGKILL to the program and to whatever it started."""
        if self.running:
            with suppress(ProcessLookupError):
                os.killpg(self.pid, signal.SIGKILL)
            self.wait_exit()


def memory_mib(process: Process, key: str = "VmHWM") -> float:
    """Peak resident memory, the mapped program included, or another line of its status."""
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(key + ":")) / 1024
