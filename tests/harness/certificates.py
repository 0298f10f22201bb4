"""Throw-away certificates."""

import ipaddress
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Self


def _alternative_name(name: str) -> str:
    try:
        return f"IP:{ipaddress.ip_address(name)}"
    except ValueError:
        return f"DNS:{name}"


@dataclass(frozen=True)
class Certificate:
    """A PEM certificate and its key, as files."""

    cert: Path
    key: Path

    @classmethod
    def create(cls, folder: Path, *names: str, issuer: Self | None = None) -> Self:
        """Make `<first name>.crt`, valid for all `names`.

        Without an issuer it is self-signed and marked as a CA, which is what `openssl req -x509`
        gives users, and so can issue others.
        """
        made = cls(folder / f"{names[0]}.crt", folder / f"{names[0]}.key")
        command: list[str | Path] = ["openssl", "req", "-x509", "-nodes", "-days", "30"]
        command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1"]
        command += ["-subj", f"/CN={names[0]}", "-out", made.cert, "-keyout", made.key]
        command += ["-addext", "subjectAltName=" + ",".join(map(_alternative_name, names))]
        if issuer is not None:
            command += ["-CA", issuer.cert, "-CAkey", issuer.key]
            command += ["-addext", "basicConstraints=critical,CA:FALSE"]
        subprocess.run(command, check=True, capture_output=True)
        return made
