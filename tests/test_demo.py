"""`hibridge demo`, as a newcomer meets it."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

from harness import DEADLINE, Lab, Process, Rest, binary, hibridge, wait_for
from harness.process import is_listening

NOBODY = 65534


class Demo(Process):
    """A lone copy of the binary, run by a user who is not root and has no /usr/sbin on PATH."""

    def __init__(self, lab: Lab) -> None:
        # Pytest's own folders are closed to other users.
        super().__init__(Path(lab.enter_context(tempfile.TemporaryDirectory())) / "a folder")
        self.folder.parent.chmod(0o755)
        self.temporary = self.folder / "tmp"
        self.temporary.mkdir()
        self.temporary.chmod(0o777)
        user = []
        if os.geteuid() == 0:
            user = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
            user += ["--pdeathsig", "keep"]
        environment = {"PATH": "/usr/bin:/bin", "TMPDIR": str(self.temporary)}
        lab.adopt(self).spawn([*user, shutil.copy(binary(), self.folder), "demo"], environment)

    def wait_for_the_tour(self) -> None:
        wait_for(lambda: self.require_running() or "Ctrl-C" in self.logs, "the tour", 2 * DEADLINE)

    @property
    def ports(self) -> set[int]:
        return set(map(int, re.findall(r"127\.0\.0\.1:(\d+)", self.logs)))

    def paste(self, *fragments: str) -> str:
        """Run the printed lines that hold these fragments, in one shell."""
        lines = [
            next(line for line in self.logs.splitlines() if part in line) for part in fragments
        ]
        done = subprocess.run(["sh", "-ec", "\n".join(lines)], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout


def test_the_tour_the_lines_to_paste_and_the_cleaning_up(lab: Lab) -> None:
    for usual in (1883, 5222, 8080):
        with suppress(OSError):  # If it is taken, so much the better.
            lab.enter_context(socket.create_server(("127.0.0.1", usual)))
    demo = Demo(lab)
    demo.wait_for_the_tour()
    assert re.search(r"living-room +Temperature +[\d.]+ °C", demo.logs)
    assert re.findall(r"Z +desk-lamp +Lamp +(\w+)", demo.logs) == ["false", "true"]
    assert not re.search("WARN|ERROR", demo.logs)

    url, token = re.findall(r"(http://\S+)/#token=(\w+)", demo.logs)[0]
    rest = Rest(url, token)
    assert rest.fields("desk-lamp")["Power"]["value"] > 0
    assert json.loads(demo.paste("/control")) == {"ok": True}
    rest.wait_field("desk-lamp", "Power", 0)
    assert json.loads(demo.paste("devices/living-room"))["online"]
    wait_for(lambda: len(json.loads(demo.paste("/history"))["samples"]) == 24)
    assert "front-door" in demo.paste("export XMPP", "xmpp browse")
    assert rest.wait_field("solar", "Power")["value"] > 0
    assert rest.control("solar", {"Generating": False}).ok
    rest.wait_field("solar", "Power", 0)
    assert json.loads(demo.paste("devices/solar"))["online"]
    assert "<title>hibridge</title>" in rest.get("/").text

    wait_for(lambda: re.search(r"raised +freezer", demo.logs), "the alarm")

    assert len(demo.ports) == 3
    os.killpg(demo.pid, signal.SIGINT)
    assert demo.wait_exit() == 0
    assert not any(map(is_listening, demo.ports))
    assert list(demo.temporary.iterdir()) == []


@pytest.mark.parametrize("ending", [signal.SIGHUP, signal.SIGKILL])
def test_no_server_outlives_it(lab: Lab, ending: int) -> None:
    demo = Demo(lab)
    demo.wait_for_the_tour()
    demo.signal(ending)
    demo.wait_exit()
    wait_for(lambda: not any(map(is_listening, demo.ports)), "the servers to end")
    assert ending == signal.SIGKILL or list(demo.temporary.iterdir()) == []


def test_a_missing_server_is_named(tmp_path: Path) -> None:
    ended = hibridge("demo", env={"PATH": "/nonexistent", "TMPDIR": str(tmp_path)})
    assert ended.returncode == 1
    assert "apt-get install prosody" in ended.stderr
    assert list(tmp_path.iterdir()) == []
