"""A small client of the XMPP IoT protocols, written from their pages and not from our codecs."""

import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree as ET
from xml.sax.saxutils import escape, quoteattr

from .waiting import wait_for
from .xmpp_user import User, error_condition, xml_text

FAMILIES = ("urn:nfi:iot", "urn:nf:iot", "urn:ieee:iot")
SOURCE = "MeteringTopology"


def local_name(element: ET.Element) -> str:
    return element.tag.rpartition("}")[2]


def tag(name: str, inner: str = "", /, **attributes: Any) -> str:
    """`from_` becomes `from`, and True becomes `true`."""
    texts = {
        key: str(v).lower() if isinstance(v, bool) else str(v) for key, v in attributes.items()
    }
    written = "".join(f" {key.rstrip('_')}={quoteattr(text)}" for key, text in texts.items())
    return f"<{name}{written}>{inner}</{name}>"


def nodes(*ids: str) -> str:
    return "".join(tag("nd", id=each, src=SOURCE) for each in ids)


def submit(values: Mapping[str, str]) -> str:
    fields = (tag("field", tag("value", escape(text)), var=name) for name, text in values.items())
    return tag("x", "".join(fields), xmlns="jabber:x:data", type="submit")


def form_fields(form: ET.Element) -> dict[str, ET.Element]:
    return {field.attrib["var"]: field for field in form.iterfind("{jabber:x:data}field")}


def result(reply: ET.Element) -> ET.Element:
    """The payload of a reply that must be a result. For an empty one, the reply itself."""
    assert reply.get("type") == "result", xml_text(reply)
    return reply[0] if len(reply) else reply


@dataclass(frozen=True)
class Entry:
    """A field, or with the type `err`, an error."""

    node: str
    time: str
    type: str
    name: str
    value: str
    attributes: Mapping[str, str]


def entries(replies: Iterable[ET.Element]) -> list[Entry]:
    return [
        Entry(
            node.attrib["id"],
            moment.attrib["v"],
            local_name(field),
            field.get("n", ""),
            field.get("v", field.text or ""),
            field.attrib,
        )
        for reply in replies
        for node in reply
        for moment in node
        for field in moment
    ]


def values(found: Iterable[Entry]) -> dict[str, str]:
    return {entry.name: entry.value for entry in found}


class Iot:
    """One user talking to one device, in one family of namespaces."""

    def __init__(self, user: User, to: str, family: str = FAMILIES[0]) -> None:
        self.user = user
        self.to = to
        self.family = family

    def namespace(self, protocol: str) -> str:
        return f"{self.family}:{protocol}:1.0"

    def ask(
        self, kind: str, protocol: str, name: str, inner: str = "", /, **attributes: Any
    ) -> ET.Element:
        """The whole reply, be it a result or an error."""
        payload = tag(name, inner, xmlns=self.namespace(protocol), **attributes)
        return self.user.iq(self.to, payload, kind)

    def said(self, request_id: str, name: str = "resp") -> list[ET.Element]:
        """The payloads of the messages so far about a readout or a subscription."""
        path = f"{{{self.namespace('sd')}}}{name}[@id='{request_id}']"
        return [each for message in self.user.messages() for each in message.iterfind(path)]

    def wait_end(self, request_id: str) -> list[ET.Element]:
        wait_for(lambda: any(not r.get("more") for r in self.said(request_id)), "the last fragment")
        return self.said(request_id)

    def fragments(self, inner: str, **attributes: Any) -> list[ET.Element]:
        request_id = uuid.uuid4().hex
        first = result(self.ask("get", "sd", "req", inner, id=request_id, **attributes))
        assert first.get("id") == request_id
        if first.tag == f"{{{self.namespace('sd')}}}resp" and not first.get("more"):
            return [first]
        assert first.tag == f"{{{self.namespace('sd')}}}started"
        return self.wait_end(request_id)

    def read(self, *ids: str, fields: Iterable[str] = (), **attributes: Any) -> list[Entry]:
        names = "".join(tag("f", n=name) for name in fields)
        return entries(self.fragments(nodes(*ids) + names, **attributes))

    def subscribe(self, inner: str, **attributes: Any) -> str:
        attributes = {"id": uuid.uuid4().hex, "m": True, **attributes}
        accepted = result(self.ask("set", "events", "subscribe", inner, **attributes))
        assert accepted.tag == f"{{{self.namespace('sd')}}}accepted"
        assert accepted.get("id") == attributes["id"]
        return str(attributes["id"])

    def events(self, subscription: str, name: str, last: str) -> list[str]:
        """One field's value in each event, once an event has had the value `last`."""

        def so_far() -> list[str]:
            seen = [each.value for each in entries(self.said(subscription)) if each.name == name]
            assert last in seen, seen
            return seen

        return wait_for(so_far, f"an event with {name} = {last}")

    def set(self, ids: Iterable[str], *settings: str) -> ET.Element:
        return self.ask("set", "ctr", "set", nodes(*ids) + "".join(settings))

    def browse(self, operation: str, inner: str = "", /, **attributes: Any) -> ET.Element:
        return result(self.ask("get", "concentrator", operation, inner, **attributes))

    def node_ids(self, operation: str, inner: str = "", /, **attributes: Any) -> list[str]:
        return [
            each.attrib["id"] for each in self.browse(operation, inner, src=SOURCE, **attributes)
        ]

    def manage(self, operation: str, inner: str = "", /, **attributes: Any) -> ET.Element:
        """The whole reply to a concentrator's `set`."""
        return self.ask("set", "concentrator", operation, inner, **attributes)

    def refusal(self, kind: str, protocol: str, name: str, inner: str = "", /, **more: Any) -> Any:
        return error_condition(self.ask(kind, protocol, name, inner, **more))
