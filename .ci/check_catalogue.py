"""Compares the catalogue and the units in the binary with the Neuro-Foundation's definitions.

Usage: check_catalogue.py BINARY DEFINITIONS
"""

import json
import math
import operator
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

Facts = dict[str, Any]

TYPES = {
    "b": "boolean",
    "cl": "color",
    "d": "date",
    "db": "quantity",
    "dr": "duration",
    "dt": "datetime",
    "e": "enum",
    "i": "int32",
    "l": "int64",
    "q": "quantity",
    "s": "string",
    "t": "time",
}
CATEGORIES = ["momentary", "peak", "status", "computed", "identity", "historical"]
OPERATIONS = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mul": operator.mul,
    "Div": operator.truediv,
}
PROBE = 7.0

# Where Units.xml errs: one of the unit, in another. Angles and moles are not plain numbers to us.
TRUE_VALUES = {
    "lb": (453.59237, "g"),
    "°": (math.pi / 180, "rad"),
    "deg": (math.pi / 180, "rad"),
    "rad": (180 / math.pi, "°"),
    "mol": (1000, "mmol"),
    "dz": (12, "1"),
    "dozen": (12, "1"),
    "gr": (144, "1"),
    "gross": (144, "1"),
    "knot": (1852, "m/h"),
    "kn": (1852, "m/h"),
    "kt": (1852, "m/h"),
    "u": (1.660539e-24, "g"),
}


def parse(path: Path) -> Element:
    """The root of a definition, without namespaces. One file lacks a closing quote."""
    text = re.sub(r' xmlns="[^"]*"', "", path.read_text(encoding="utf-8-sig"))
    return ElementTree.fromstring(text.replace("./>", '."/>'))


def member_facts(element: Element) -> Facts:
    kind = element.attrib["type"]
    facts: Facts = {
        "name": element.get("name"),
        "type": TYPES.get(kind, kind),
        "mandatory": element.get("use") == "Mandatory",
        "categories": [word for word in CATEGORIES if element.get(word[0]) == "true"] or None,
        "enumeration": element.get("typeRef"),
        "pattern": element.get("regex"),
    }
    # Where these are absent, the prose may still imply them.
    facts |= {limit: float(element.attrib[limit]) for limit in ("min", "max") if element.get(limit)}
    prose = element.get("description", "")
    if unit := re.search(r"[Uu]nit must be `([^`]+)`", prose):
        facts["unit"] = unit[1]
    if "angle unit" in prose:
        facts["dimensions"] = ["angle"]
    if prose.startswith("Accumulated"):
        facts["accumulated"] = True
    if "true north" in prose:
        facts["circular"] = True
    return facts


def definition_facts(root: Element) -> Facts:
    if root.tag == "enumeration":
        return {"values": [value.get("name") for value in root.iter("value")]}
    return {
        "fields": [member_facts(field) for field in root.iterfind("sensorData/field")],
        "parameters": [member_facts(p) for p in root.iterfind("controlParameters/parameter")],
        "commands": [
            {
                "name": command.get("name"),
                "mandatory": command.get("use") == "Mandatory",
                "query": command.tag == "parametrizedQuery",
                "parameters": [member_facts(p) for p in command.iterfind("parameter")],
            }
            for command in root.iterfind("commands/*[@name]")
        ],
    }


def differences(place: str, theirs: Any, ours: Any) -> Iterator[str]:
    if isinstance(theirs, dict):
        for key, value in theirs.items():
            yield from differences(f"{place}.{key}", value, ours.get(key))
    elif isinstance(theirs, list) and isinstance(ours, list) and len(theirs) == len(ours):
        for index, (their, our) in enumerate(zip(theirs, ours, strict=True)):
            yield from differences(f"{place}[{index}]", their, our)
    elif theirs != ours:
        yield f"{place}: the definition has {theirs!r}, we have {ours!r}"


def check_interfaces(binary: str, folder: Path) -> Iterator[str]:
    listing = json.loads(subprocess.check_output([binary, "interfaces", "--json"]))
    ours = {
        entry["id"]: entry
        for group in listing.values()
        for entry in group
        if entry["id"].startswith("urn:nfi:")
    }
    roots = [parse(path) for path in sorted(folder.glob("*/**/*.xml"))]
    theirs = {root.attrib["id"]: definition_facts(root) for root in roots}
    for name in sorted(theirs.keys() ^ ours.keys()):
        yield f"{name}: only {'we have' if name in ours else 'the definitions have'} it"
    for name in sorted(theirs.keys() & ours.keys()):
        yield from differences(name, theirs[name], ours[name])
    print(f"Compared {len(theirs)} definitions.")


def evaluate(unit: Element) -> float:
    """PROBE of a unit in its reference unit, by the definition's reverse Polish steps."""
    stack = [PROBE]
    for step in unit:
        if step.tag in OPERATIONS:
            right = stack.pop()
            stack.append(OPERATIONS[step.tag](stack.pop(), right))
        else:
            stack.append(math.pi if step.tag == "Pi" else float(step.text or ""))
    return stack[-1]


def equivalents(root: Element) -> Iterator[tuple[str, float, str]]:
    """For each unit: its symbol, and what PROBE of it is in another."""
    for category in root:
        reference = category[0].attrib["name"]
        for unit in category:
            name = unit.attrib["name"]
            product = unit.find("Derivation") if unit.tag == "ReferenceUnit" else unit
            if name in TRUE_VALUES:
                yield name, PROBE * TRUE_VALUES[name][0], TRUE_VALUES[name][1]
            elif unit.tag == "Unit":
                yield name, evaluate(unit), reference
            elif product is not None:
                factors = [f"{part.get('unit')}^{part.get('exponent', 1)}" for part in product]
                yield name, PROBE * float(product.get("factor", 1)), "*".join(factors)


def check_units(binary: str, folder: Path) -> Iterator[str]:
    cases = list(equivalents(parse(folder / "Units.xml")))
    for name, expected, target in cases:
        command = [binary, "interfaces", "--convert", f"{PROBE} {name}", target]
        result = subprocess.run(command, capture_output=True, text=True, check=False)
        # The definitions round some constants to six digits.
        if result.returncode or not math.isclose(
            float(result.stdout.split()[0]), expected, rel_tol=1e-5
        ):
            yield f"{PROBE} {name} is {expected} {target}, we say {result.stdout}{result.stderr}"
    print(f"Compared {len(cases)} units.")


def main(binary: str, definitions: str) -> int:
    problems = [
        *check_interfaces(binary, Path(definitions)),
        *check_units(binary, Path(definitions)),
    ]
    for problem in problems:
        print(problem, file=sys.stderr)
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
