"""Writes first inputs and a dictionary for each fuzz target, from what the repository holds.

Usage: seed.py FOLDER [PAYLOADS.jsonl]
"""

import hashlib
import json
import re
import sys
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SEPARATOR = b"\x1e"

VALUES = [
    "21.5 °C\n°F",
    "3e3 kW·h\nMJ",
    "1 kg⋅m²/(s^3*A)\nmV",
    "-40 dBm\nmW",
    '{"value": 70, "unit": "°F"}\nK',
    "2025-03-14T09:26:53.5+01:00",
    "2025-03-14Z",
    "09:26:53-05:00",
    "-P1DT2H3.5S",
    "Europe/Oslo",
    "#FF8000",
]
FORMATS = [
    b'f/json\n{"at":1741944413,"t":"21,5","parts":[1,2.5],"n":3,"a":{"temp_c":-1e1}}',
    b"f/text\n1.234,5 \xc2\xb0F",
    b"f/text\nFri, 14 Mar 2025 09:26:53 +0100",
    b"f/text\n2025/03/30 02:30:00",
    b"f/cbor\n\xa1\x61t\xfa\x41\xaa\x66\x66",
    b"f/xml\n<?xml version='1.0' encoding='ISO-8859-1'?><probe><t unit='\xb0C'>2</t></probe>",
    b"f/form\nt=21%2C5&name=K%E4se+oben",
    b"f/row\n;21,5;x\r\n",
    b'f/table\nat,t\r\n1741944413,1\r\n20250314092653,"2"',
    b"f/binary\n\xff\x6a\xb8\x8b\x66\x66\xaa\x41",
    b'f/lora\n{"data":"/2q4i2ZmqkE="}',
    # A Sparkplug B birth: sequence number 0, and the double `t` with alias 1.
    b"spBv1.0/g/NBIRTH/n\n\x18\x00\x12\x10\x0a\x01t\x10\x01\x20\x0a\x69\0\0\0\0\0\0\x35\x40",
]
STANZAS = [
    "<x xmlns='jabber:x:data' type='form'><field var='A' type='list-single' label='a'>"
    "<validate xmlns='http://jabber.org/protocol/xdata-validate' datatype='xs:int'>"
    "<range min='0' max='9'/></validate><option><value>1</value></option></field></x>",
    "<fields xmlns='urn:xmpp:iot:sensordata' seqnr='1' done='true'><node nodeId='a'>"
    "<timestamp value='2025-03-14T09:26:53'><numeric name='T' value='1' unit='K'/>"
    "</timestamp></node></fields>",
    "<set xmlns='urn:nfi:iot:ctr:1.0'><nd id='a' src='s'/><db n='A' v='70' u='°F'/>"
    "<x xmlns='jabber:x:data' type='submit'><field var='B'><value>1</value></field></x></set>",
    "<subscribe xmlns='urn:nfi:iot:events:1.0' id='1' m='true' maxAge='P1Y2DT1.5S' minInt='PT1S'>"
    "<nd id='a'/><f n='A' v='1' by='2'/></subscribe>",
]


def texts(*patterns: str) -> Iterator[str]:
    for pattern in patterns:
        for path in sorted(ROOT.glob(pattern)):
            yield path.read_text()


def blocks(language: str) -> Iterator[str]:
    for page in texts("docs/*.md"):
        yield from re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)


def stanzas() -> Iterator[str]:
    yield from STANZAS
    yield from blocks("xml")
    # The test suite's own traffic, if `.ci/run` has left it: one of each make.
    makes: dict[frozenset[str], str] = {}
    for text in texts("target/capture/*.xml"):
        makes.setdefault(frozenset(re.findall(r"<\w+", text)), text)
    yield from makes.values()
    for source in texts("interfaces/src/stanza/tests/*.rs"):
        yield from re.findall(r'"(<[^"]*)"', source)
    for source in texts("interfaces/src/stanza/concentrator/*.rs"):
        for name in re.findall(r'"([a-z]+[A-Z]\w+|nodeInfos?|commands|strings)"', source):
            yield (
                f"<{name} xmlns='urn:nfi:iot:concentrator:1.0' id='a' src='s' command='c'>"
                f"<nd id='b' src='s'/></{name}>"
            )


def files() -> Iterator[str]:
    yield from texts("mappings/profiles/*.yaml", "tests/harness/*.yaml", ".fuzz/targets/*.yaml")
    yield from (block for block in blocks("yaml") if re.match("mappings|interfaces", block))
    # Renamed, since a file may not define a standard interface again.
    for text in texts("interfaces/catalogue/*.yaml"):
        yield re.sub(r"(?m)^namespace: .*", "namespace: urn:example", text)
    for source in texts("mappings/src/tests/*.rs"):
        for _, body in re.findall(r'Rig::new\(\s*r(#+)"\n(.*?)"\1', source, re.DOTALL):
            yield "mappings:\n  - name: m\n" + textwrap.indent(textwrap.dedent(body), "    ")


def messages(cases: list[str]) -> Iterator[bytes]:
    yield from (b"generic" + SEPARATOR + message for message in FORMATS)
    for name in cases:
        for line in Path(name).read_text().splitlines():
            case = json.loads(line)
            yield case["profile"].encode() + b"".join(
                SEPARATOR
                + f"{'!' if message['retain'] else ''}{message['topic']}\n".encode()
                + message.get("payload", "").encode()
                + bytes.fromhex(message.get("payload_hex", ""))
                for message in case["messages"]
            )
    # The profiles' tests, as far as they spell out a topic and then a payload.
    pair = re.compile(r'"([^"\s]+/[^"\s]+)",\s*(?:r#"(.*?)"#|"([^"\n]*)")', re.DOTALL)
    for path in ROOT.glob("mappings/src/protocols/tests/*.rs"):
        for test in path.read_text().split("#[test]"):
            yield path.stem.encode() + b"".join(
                SEPARATOR + f"{topic}\n{raw}{plain}".encode()
                for topic, raw, plain in pair.findall(test)
            )


def write(folder: Path, inputs: Iterable[str | bytes], sources: str) -> None:
    """The dictionary holds the short string literals of `sources`."""
    folder.mkdir(parents=True, exist_ok=True)
    for item in inputs:
        data = item.encode() if isinstance(item, str) else item
        (folder / hashlib.sha1(data).hexdigest()).write_bytes(data)
    words = {word for text in texts(sources) for word in re.findall(r'"([^"\s\\]{1,32})"', text)}
    words |= {"1e308", "-9223372036854775808", "18446744073709551615", "9999-12-31T23:59:59"}
    lines = ("".join(f"\\x{byte:02x}" for byte in word.encode()) for word in sorted(words))
    folder.with_suffix(".dict").write_text("".join(f'"{line}"\n' for line in lines))


if __name__ == "__main__":
    corpus = Path(sys.argv[1])
    write(corpus / "values", VALUES, "interfaces/src/unit/*.rs")
    write(corpus / "stanzas", stanzas(), "interfaces/src/stanza/**/*.rs")
    write(corpus / "yaml", files(), "mappings/src/**/*.rs")
    write(corpus / "messages", messages(sys.argv[2:]), "mappings/src/protocols/**/*.rs")
    write(corpus / "store", [], "bridge/src/store/point.rs")
