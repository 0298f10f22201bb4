"""The container image, built and run by buildah, which needs no engine."""

import json
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .bridge import ROOT, TOKEN, Rest, binary
from .process import Process, program


class Image:
    """`deploy/Dockerfile` around the binary under test, in a storage of its own."""

    name = "localhost/hibridge"

    def __init__(self, folder: Path) -> None:
        self.command = [program("buildah"), "--storage-driver=vfs"]
        self.command += [f"--root={folder}/storage", f"--runroot={folder}/run"]
        rootfs = folder / "rootfs"
        subprocess.run([ROOT / "deploy/stage-rootfs", binary(), rootfs], check=True)
        # Only Docker's format has health checks.
        options = ["--format=docker", "--isolation=chroot", f"--build-context=rootfs={rootfs}"]
        self.buildah("build", *options, f"--tag={self.name}", str(ROOT / "deploy"))
        details = json.loads(self.buildah("inspect", "--type=image", self.name))
        self.config: dict[str, Any] = details["Docker"]["config"]

    def buildah(self, *arguments: str) -> str:
        done = subprocess.run([*self.command, *arguments], capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"buildah {arguments[0]} failed:\n{done.stderr}")
        return done.stdout.strip()


class Container(Process):
    """A container on the host's network. `mounts` maps its paths to ours; /data is a new volume."""

    def __init__(
        self,
        folder: Path,
        image: Image,
        port: int,
        mounts: Mapping[str, Path],
        env: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(folder)
        self.port = port
        self.rest = Rest(f"http://127.0.0.1:{port}", TOKEN)
        self._image = image
        name = image.buildah("from", "--pull=never", image.name)
        self.root = Path(image.buildah("mount", name))
        # As an engine does, give the volume the owner of the image's folder.
        subprocess.run(["cp", "-a", self.root / "data", folder / "volume"], check=True)
        self._run = [*image.command, "run", "--isolation=chroot", f"--volume={folder}/volume:/data"]
        self._run += [f"--volume={ours}:{theirs}:ro" for theirs, ours in mounts.items()]
        self._run += [f"--env={key}={value}" for key, value in (env or {}).items()]
        self._run += [name, "--"]

    def start(self, arguments: Sequence[str] | None = None) -> None:
        config = self._image.config
        self.spawn([*self._run, *config["Entrypoint"], *(arguments or config["Cmd"])])
        self.wait_ports(self.port)

    def execute(self, *command: str) -> subprocess.CompletedProcess[str]:
        return subprocess.run([*self._run, *command], capture_output=True, text=True)
