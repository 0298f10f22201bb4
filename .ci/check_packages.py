"""Check that each crate's package holds every file that its code embeds.

A file outside the crate's folder, or one that git ignores, builds here and is missing for those
who install from the package.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path


def cargo(*arguments: str) -> str:
    command = ["cargo", *arguments, "--locked"]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def main() -> int:
    workspace = json.loads(cargo("metadata", "--no-deps", "--format-version=1"))
    packaged: set[Path] = set()
    for package in workspace["packages"]:
        folder = Path(package["manifest_path"]).parent
        listed = cargo("package", "--list", "--allow-dirty", "--package", package["name"])
        packaged |= {folder / name for name in listed.splitlines()}

    # Cargo lists what the last build read, sources and embedded files alike, as a Makefile rule.
    rule = Path("target/debug/hibridge.d").read_text().splitlines()[0].partition(": ")[2]
    names = (name.replace("\\ ", " ") for name in re.split(r"(?<!\\) ", rule))
    read = {Path(os.path.normpath(name)) for name in names}
    missing = sorted(read - packaged)
    for file in missing:
        print(f"{file} is built in, but is in no package")
    print(f"{len(read)} files are built in, {len(missing)} are missing from the packages")
    return int(bool(missing) or not read)


if __name__ == "__main__":
    sys.exit(main())
