"""Keeps the stanzas that the bridge sends, for schema validation after the run."""

import copy
import os
import re
from pathlib import Path
from xml.etree import ElementTree as ET

# The schemas exist for `urn:nfi:iot:` only; the older families have the same elements.
_OLDER_FAMILY = re.compile(r'(xmlns(?::\w+)?=")urn:(?:nf|ieee):iot:')


def _in_the_schemas_words(part: ET.Element) -> ET.Element:
    """Undo the two departures from the schema that the authors' library needs in its families."""
    part = copy.deepcopy(part)
    for family in ("nf", "ieee"):
        namespace = f"{{urn:{family}:iot:concentrator:1.0}}"
        for command in part.iterfind(f".//{namespace}command[@type='Parametrized']"):
            command.set("type", "Parameterized")
        for progress in part.iter(f"{namespace}queryProgress"):
            progress.attrib.pop("seqNr", None)
    return part


def capture(stanza: ET.Element) -> None:
    """Append the stanza to this process's file in `$HIBRIDGE_CAPTURE`, if that is set."""
    folder = os.environ.get("HIBRIDGE_CAPTURE")
    if not folder:
        return
    # An error may quote the request, which a test may have made wrong on purpose.
    parts = stanza.findall("{*}error") if stanza.get("type") == "error" else [stanza]
    Path(folder).mkdir(parents=True, exist_ok=True)
    with (Path(folder) / f"{os.getpid()}.xml").open("a", encoding="utf-8") as file:
        for part in parts:
            text = ET.tostring(_in_the_schemas_words(part), encoding="unicode")
            file.write(_OLDER_FAMILY.sub(r"\1urn:nfi:iot:", text) + "\n")
