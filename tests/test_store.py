"""The store under faults, and backups."""

import itertools
import shutil
import subprocess
import tarfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness import DEADLINE, Bridge, Lab, binary, hibridge, wait_for

# A small limit makes the journal fold early, so that there are segments to lose.
EARLY_FOLDS = {"history": {"max_size": "64 KiB"}}
MAPPING = """
mappings:
  - name: counter
    device: "{id}"
    read:
      - webhook: counter/{id}
        fields:
          Count: { path: $.n, type: int64 }
          Label: { path: $.label, type: string }
"""


def report(bridge: Bridge, number: int) -> bool:
    return bridge.rest.post("/ingest/counter/c", {"n": number}).ok


def counts(bridge: Bridge) -> list[int]:
    return [sample["value"] for sample in bridge.rest.history("c", field="Count")]


def contents(folder: Path) -> dict[Path, bytes]:
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def segments(bridge: Bridge) -> list[Path]:
    return sorted(bridge.folder.glob("data/store/*.segment"))


def filled(lab: Lab) -> Bridge:
    """A bridge with the counts 0 to 2 in a segment, and 3 in the journal."""
    bridge = lab.bridge(EARLY_FOLDS, mapping=MAPPING)
    assert all(report(bridge, number) for number in range(3))
    assert all(bridge.rest.post("/ingest/counter/c", {"label": "x" * 4000}).ok for _ in range(9))
    wait_for(lambda: bridge.rest.metric("hibridge_store_compressed_samples") > 0, "a fold")
    assert report(bridge, 3)
    return bridge


@pytest.fixture(scope="module")
def original(module_lab: Lab) -> Bridge:
    bridge = filled(module_lab)
    assert bridge.stop() == 0
    return bridge


@pytest.fixture
def stopped(lab: Lab, original: Bridge) -> Bridge:
    bridge = lab.bridge(EARLY_FOLDS, mapping=MAPPING, start=False)
    shutil.copytree(original.folder / "data", bridge.folder / "data")
    return bridge


def test_a_second_process_is_turned_away(stopped: Bridge) -> None:
    bridge = stopped.start()
    second = hibridge("run", "--config", bridge.config_file)
    assert second.returncode == 1
    assert "in use by another hibridge process" in second.stderr
    assert report(bridge, 4)
    assert counts(bridge) == [0, 1, 2, 3, 4]


def rewrite(name: str, change: Callable[[bytes], bytes]) -> Callable[[Path], object]:
    return lambda store: (store / name).write_bytes(change((store / name).read_bytes()))


DAMAGE: dict[str, tuple[Callable[[Path], object], str]] = {
    "newer": (rewrite("FORMAT", lambda _: b"hibridge store 2\n"), "from a newer hibridge"),
    "no stamp": (lambda store: (store / "FORMAT").unlink(), "FORMAT is damaged"),
    "no state": (lambda store: (store / "state.redb").unlink(), "state.redb is damaged"),
    "emptied": (rewrite("state.redb", lambda _: b""), "state.redb is damaged"),
    "cut short": (rewrite("state.redb", lambda old: old[:6000]), "state.redb is damaged"),
    "overwritten": (rewrite("state.redb", lambda old: old[::-1]), "state.redb is damaged"),
    "changed": (
        rewrite("state.redb", lambda old: old.replace(b"Count", b"Mount")),
        "state.redb is damaged",
    ),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_store_that_cannot_be_trusted_is_left_as_it_is(stopped: Bridge, kind: str) -> None:
    damage, message = DAMAGE[kind]
    damage(stopped.folder / "data/store")
    before = contents(stopped.folder / "data")
    refusal = hibridge("run", "--config", stopped.config_file)
    assert refusal.returncode == 1
    assert message in refusal.stderr
    assert "panicked" not in refusal.stderr
    assert contents(stopped.folder / "data") == before


def test_a_damaged_segment_costs_only_its_own_samples(stopped: Bridge) -> None:
    [segment] = segments(stopped)
    sound = segment.read_bytes()
    segment.write_bytes(b"?" + sound[1:])
    bridge = stopped.start()
    assert bridge.rest.get("/api/v1/devices/c/history").status_code == 500
    bridge.wait_log(f"{segment.name} is damaged")
    assert report(bridge, 4)
    refusal = hibridge("backup", "--config", bridge.config_file, bridge.folder / "backup.tar")
    assert f"{segment.name} is damaged" in refusal.stderr
    assert not (bridge.folder / "backup.tar").exists()

    segment.unlink()
    bridge.restart()
    bridge.wait_log(f"{segment.name} is missing")
    assert counts(bridge) == [3, 4]
    segment.write_bytes(sound)
    bridge.restart()
    assert counts(bridge) == [0, 1, 2, 3, 4]


def test_without_room_nothing_is_acknowledged_until_there_is(lab: Lab) -> None:
    """A limit on the size of files stands in for a small disk, which only root could mount."""
    bridge = lab.bridge(mapping=MAPPING)
    assert report(bridge, 0)
    bridge.limit_files(4096)

    with ThreadPoolExecutor(1) as sender:
        waiting = sender.submit(report, bridge, 1)
        bridge.wait_log("nothing is acknowledged")
        bridge.wait_ready(False)
        assert bridge.rest.get("/healthz").ok
        assert counts(bridge) == [0, 1]
        assert not waiting.done()
        bridge.limit_files()
        assert waiting.result(DEADLINE)
    bridge.wait_ready()
    bridge.kill()
    assert counts(bridge.start()) == [0, 1]


def test_a_clock_that_jumps_deletes_no_history(lab: Lab) -> None:
    [library] = Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1")
    bridge = lab.bridge({"history": {"max_age": "1h"}}, mapping=MAPPING, start=False)
    bridge.env = {
        "LD_PRELOAD": str(library),
        "FAKETIME_TIMESTAMP_FILE": str(bridge.write("clock", "+0")),
        "FAKETIME_NO_CACHE": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }
    assert report(bridge.start(), 0)
    bridge.write("clock", "+10y")
    bridge.wait_log("the clock has jumped")
    assert report(bridge, 1)
    bridge.kill()
    assert counts(bridge.start()) == [0, 1]

    bridge.write("clock", "+0")
    assert report(bridge, 2)
    assert sorted(counts(bridge)) == [0, 1, 2]
    assert bridge.rest.fields("c")["Count"]["value"] == 2


def test_a_backup_taken_under_load_is_one_moment(lab: Lab, stopped: Bridge) -> None:
    bridge, archive = stopped.start(), stopped.folder / "backup.tar"
    with ThreadPoolExecutor(1) as worker:
        backup = worker.submit(hibridge, "backup", "--config", bridge.config_file, archive)
        for number in itertools.takewhile(lambda _: not backup.done(), itertools.count(4)):
            assert report(bridge, number)
    assert backup.result().returncode == 0, backup.result().stderr
    assert "(100%)" in backup.result().stderr

    other = lab.bridge(mapping=MAPPING, start=False)
    restore = hibridge("restore", "--config", other.config_file, archive)
    assert restore.returncode == 0, restore.stderr
    restored = counts(other.start())
    assert len(restored) >= 4
    assert restored == counts(bridge)[: len(restored)]
    assert other.rest.fields("c")["Count"]["value"] == restored[-1]
    instances = {(each.folder / "data/instance").read_text() for each in (bridge, other)}
    assert len(instances) == 2


def test_a_running_bridge_takes_over_a_restore(stopped: Bridge) -> None:
    bridge = stopped.start()
    piped = ["--data-dir", str(bridge.folder / "data"), "-"]
    archive = subprocess.run([binary(), "backup", *piped], capture_output=True, check=True).stdout
    assert report(bridge, 4)
    subprocess.run([binary(), "restore", *piped], input=archive, check=True, timeout=DEADLINE)
    bridge.wait_ports(bridge.port)
    bridge.wait_ready()
    assert counts(bridge) == [0, 1, 2, 3]
    assert report(bridge, 5)
    assert len(list(bridge.folder.glob("data/store.replaced-*"))) == 1
    assert bridge.stop() == 0


def test_a_bad_backup_changes_nothing(stopped: Bridge) -> None:
    archive = stopped.folder / "backup.tar"
    assert hibridge("backup", "--config", stopped.config_file, archive).returncode == 0
    sound = archive.read_bytes()
    with tarfile.open(archive, "w", format=tarfile.GNU_FORMAT) as escaping:
        escaping.addfile(tarfile.TarInfo("../../escaped"))
    before = contents(stopped.folder / "data")
    for bad, message in (
        (archive.read_bytes(), "no part of a store"),
        (b"", "not a whole hibridge backup"),
        (b"data_dir: data\n" * 100, "no plain tar archive"),
        (sound[: len(sound) // 2], "cut short"),
        (sound.replace(b"xxxx", b"xxxz"), "not a whole hibridge backup"),
        (sound.replace(b"hibridge store 1", b"hibridge store 7"), "from a newer hibridge"),
    ):
        archive.write_bytes(bad)
        refusal = hibridge("restore", "--config", stopped.config_file, archive)
        assert refusal.returncode == 1
        assert message in refusal.stderr
        assert contents(stopped.folder / "data") == before
