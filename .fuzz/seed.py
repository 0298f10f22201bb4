"""Writes first inputs and a dictionary for each fuzz target, from what the repository holds.

Usage: seed.py FOLDER [PAYLOADS.jsonl]
"""

import hashlib
import json
import re
import struct
import sys
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path

import seed_peers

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
]
# Sparkplug B: sequence number 0, and the double `t` with alias 1.
BIRTH = b"spBv1.0/g/NBIRTH/n\n\x18\x00\x12\x10\x0a\x01t\x10\x01\x20\x0a\x69\0\0\0\0\0\0\x35\x40"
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
    "<log xmlns='urn:xmpp:eventlog' timestamp='2025-03-14T09:26:53Z' type='Alert' object='a'>"
    "<message>m</message><tag name='via' value='a b'/><tag name='value' value='1'/></log>",
    "<Disk xmlns='t' eventTimestamp='1741944413'><message>m</message><used>9</used></Disk>",
]
SETTINGS = ["1h 30m", "PT15M", "86 °F", "-2 °C/min", "[::1]:5222", "bücher.test", "/a/%2e/b?c=d"]
REFERENCES = """a: "${A}"\nb: ['x ${A:-d} $${A}', "${B:-1}\n  y", &c "${PATH}", *c]\n"""
COMMAND_LINES = [
    "learn -b mqtt://h:1 -t a/{id}/# -d 90s -n 1",
    "map -c f --webhook /ingest/a 1",
    "xmpp set --jid a@b --server [::1]:5222 --tls direct c@d/e A=1",
    "xmpp read c@d --from 2025-03-14T09:26:53Z",
    "xmpp watch c@d --min-interval 1s",
    "interfaces convert 1 K °C",
    "health --help",
]
REQUESTS = [
    "GET /api/v1/devices?interface=sensor:temperature&online=true&q=de&limit=1",
    "GET /api/v1/devices/desk/history?field=Temperature&from=2025-03-14T09:26:53+01:00&limit=1",
    "GET /api/v1/devices/desk/history?step=15m&to=2999-01-01T00:00:00Z&format=csv",
    "GET /api/v1/devices/desk/history?points=2&cursor=1741944413000000_1_0_1000",
    "GET /api/v1/events?device=d*&field=Temperature",
    "GET /api/v1/log?limit=1",
    "GET /api/v1/alarms?limit=1",
    "GET /api/v1/metrics",
    "GET /api/v1/mappings/failures",
    'POST /ingest/lab/a%2Fb\n{"t": "70 °F"}',
    'POST /api/v1/devices/desk/control\n{"Lamp": true}',
    'POST /api/v1/mappings/try\n{"topic": "lab/a/t", "payload": "1"}',
    'PATCH /api/v1/devices/desk\n{"name": "N", "parent": null, "fields": {"Building": "B"}}',
    'PATCH /api/v1/monitors/warm\n{"threshold": "86 °F", "clear": "1", "for": "1m"}',
    "DELETE /api/v1/devices/a%2Fb",
    "say devices de",
    "say read “desk”",
    "say stats desk",
    "say history desk 7d",
    'say set desk Lamp "on"',
    'say run desk c a=1; b="2;3"',
    "say monitor warm threshold 32 °C",
    "get <query xmlns='http://jabber.org/protocol/disco#items'>"
    "<set xmlns='http://jabber.org/protocol/rsm'><max>1</max><after>a</after></set></query>",
    "get <req xmlns='urn:nfi:iot:sd:1.0' id='1' all='true' from='2025-03-14T09:26:53Z'>"
    "<nd id='desk' src='MeteringTopology'/></req>",
    "get <getChildNodes xmlns='urn:nfi:iot:concentrator:1.0' id='0-1/' src='MeteringTopology' pt='/ranges'/>",
]
NUMBER = struct.pack("<d", 21.5)
BINDING = b'{"driver":"d","name":"n","description":{"parameters":[{"name":"P","type":"boolean"}]}}'
SPEC = '{"name":"T","type":"quantity","unit":"°C"}'.encode()
# One sample, the integer 1.
CHUNK = b"\1\4\2\2\2"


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
    for mode in b"formats", b"learn":
        yield from (mode + SEPARATOR + message for message in FORMATS)
    yield b"sparkplug" + SEPARATOR + BIRTH
    for source in texts("mappings/src/protocols/tests/*.rs", "docs/profiles.md"):
        for template in re.findall(r'["`](\{[{%].*?[}%]\})["`]', source):
            yield SEPARATOR.join([b"template", template.encode(), b'{"a": [1.5, "on"]}'])
    for name in cases:
        for line in Path(name).read_text().splitlines():
            case = json.loads(line)
            yield case["profile"].replace("generic", "formats").encode() + b"".join(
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


def configs() -> Iterator[str]:
    yield from SETTINGS
    yield REFERENCES
    yield "machine\n3.0 1\ncpu0 1\nMemTotal: 9 kB\nMemAvailable: 7 kB\n0::/a\n4:cpu,memory:/b\n"
    yield "machine\n50000 100000"
    yield from (f"hibridge {line}".replace(" ", "\n") for line in COMMAND_LINES)
    yield from texts("deploy/**/bridge.yaml", "bridge/src/**/bridge.yaml")
    start = "data_dir: d\nhttp: { listen: '127.0.0.1:1' }\n"
    for block in blocks("yaml"):
        whole = block if "data_dir" in block else start + block
        yield re.sub(r"\$\{\w+", "${PATH", whole)


def requests() -> Iterator[str]:
    yield from REQUESTS
    for stanza in stanzas():
        addressed = re.sub(
            r"src='s'", "src='MeteringTopology'", re.sub(r"id='[ab]'", "id='desk'", stanza)
        )
        yield from (f"{kind} {addressed}" for kind in ("get", "set"))
    for source in texts("bridge/src/faces/chat/dialog.rs"):
        for node in set(re.findall(r'\(Self::\w+, "([^"]+)"', source)):
            command = f"<command xmlns='http://jabber.org/protocol/commands' node='{node}'"
            field = "<field var='device'><value>desk</value></field>"
            answer = f"{command} sessionid=''><x xmlns='jabber:x:data'>{field}</x></command>"
            yield f"set {command}/>{answer}{answer}"


def shard_requests() -> Iterator[str | bytes]:
    yield from seed_peers.calls()
    yield from (f"GET /api/v1/{name}?limit=1&cursor=2.-" for name in ("log", "alarms"))
    for request in requests():
        yield from {request, request.replace("desk", "far")}


def counted(data: bytes) -> bytes:
    """Up to 127 bytes after their number, as MQTT, postcard and the store all write them."""
    return bytes([len(data)]) + data


def packets() -> Iterator[bytes]:
    message = b"\0\3a/b\0\7"
    yield b"3\x20\2\0\0\x90\3\0\1\x80\x40\2\0\1\xd0\0\x32" + counted(message + b"21.5")
    yield b"3\x32\xff\xff\x7f" + message
    properties = counted(b"\x0b\1\x0b\2\x08\0\1r\x09\0\1c\x26\0\1k\0\1v")
    yield b"5\x32" + counted(message + properties + b"21.5") + b"\xe0\1\x8e"
    yield b"5\x20" + counted(b"\1\0" + counted(b"\x21\0\x14\x13\0\x3c\x24\1"))
    yield b"Ta/b/c\na/+/c\n+/b/#\na/b/c\n$SYS/#"
    yield b'Tp/a%2Fb/state\n{"hibridge":["abc"]}'
    shared = b"\2" + counted(BINDING) + counted(SPEC)
    origin = b"\0\1\2id\1a\0"
    for item in (
        b"\0\1a" + origin + b"\2\1\4\0\1\1\3" + NUMBER + b"\0",
        b"\2\1a" + origin + b"\1",
        b"\3\1a\2\1\1\1\4" + counted(b'{"string":"N"}') + b"\0\1\0\0",
        b"\5\1t\1k\1\1v",
    ):
        yield b"L\1\1\1\0\0\0\2" + shared + b"\1" + item
    tree = b"\3req\1\1n\1\2id\1a\0\1\2nd\0\0\1t\0"
    yield b"E\2\3a@b\0" + tree + b"\x7f\0"
    yield b"F\0\1" + tree
    condition = counted(b"conflict") + b"\1" + counted(b"urn:ietf:params:xml:ns:xmpp-stanzas")
    yield b"F\1" + condition + b"\0\0\0\1t\1" + tree + b"\0"


def stored() -> Iterator[bytes]:
    point = b"\0\2" + NUMBER
    journal = b"\1\1" + point + b"\0\1" + point + b"\1\2\x08\2\2on\2\3"
    yield from (b"J" + journal, b"W" + journal, b"C" + CHUNK)
    block = b"\1" + counted(CHUNK)
    segment = counted(block) + b"\1\2" + bytes([len(block) + 4])
    yield b"S" + segment
    yield b"Ptaken/0\n" + bytes(8 * 65) + SEPARATOR + b"taken/1\n" + struct.pack("<QQ", 64, 7)
    rows = [b"events 1\n{}", b"queue_positions events\n" + struct.pack(">Q", 1)]
    yield b"Q" + SEPARATOR.join([*rows, b"pubsub_nodes pubsub.test\0n/a\n{}"])
    device = {
        "origins": [{"binding": "b", "route": [["id", "a"]], "parent": "p"}],
        "series": [{"id": 1, "spec": "s", "current": True, "replayed": {"int32": 1}}],
        "heard": True,
        "edits": {"fields": [["s", {"quantity": 1.5}, "2025-03-14T09:26:53Z"]], "moved": True},
    }
    records = [b"shared b\n" + BINDING, b"shared s\n" + SPEC, b"counters next_series\n2"]
    yield b"D" + SEPARATOR.join([*records, b"devices a\n" + json.dumps(device).encode()])
    summary = dict.fromkeys(["id", "rank", "level", "points", "oldest", "newest"], 1)
    summary |= {"index_at": len(block) + 4, "bytes": len(block) + 11}
    manifest = {"next_segment": 2, "segments": [summary], "clock": {"trusted": 1}}
    yield b"B" + SEPARATOR.join(
        [
            b"FORMAT\nhibridge store 1",
            b"0000000001.segment\n" + segment,
            b"manifest \n" + json.dumps(manifest).encode(),
            b"journal 0\n" + journal,
            b"latest 0\n\0" + point,
            b"dropped 5\n",
        ]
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
    write(corpus / "config", configs(), "bridge/src/**/settings.rs")
    write(corpus / "packets", packets(), "bridge/src/faces/export/topics.rs")
    write(corpus / "requests", requests(), "bridge/src/faces/[crx]*/**/*.rs")
    write(corpus / "shards", shard_requests(), "bridge/src/faces/[crx]*/**/*.rs")
    write(corpus / "session", seed_peers.sessions(), "bridge/src/links/xmpp/*.rs")
    write(corpus / "remotes", seed_peers.remotes(), "interfaces/src/stanza/**/*.rs")
    write(corpus / "store", stored(), "bridge/src/store/folder.rs")
