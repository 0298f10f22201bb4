"""An XMPP user: slixmpp on a background loop, driven with raw XML."""

import asyncio
import copy
import inspect
import ssl
import threading
import uuid
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any
from xml.etree import ElementTree as ET
from xml.sax.saxutils import escape, quoteattr

from slixmpp import ClientXMPP
from slixmpp.xmlstream import StanzaBase

from .capture import capture
from .waiting import DEADLINE, wait_for
from .xmpp_server import XmppServer

Match = Callable[[ET.Element], object] | str
"""A predicate, or an ElementTree path that must find something, such as `{*}body`."""

_STANZAS = {f"{{jabber:client}}{name}" for name in ("iq", "message", "presence")}
_STANZA_ERRORS = "{urn:ietf:params:xml:ns:xmpp-stanzas}"

# What tests send to each other is not the bridge's work, and stays out of the capture.
_played_by_tests: set[str] = set()


@cache
def _loop() -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="xmpp", daemon=True).start()
    return loop


def xml_text(element: ET.Element) -> str:
    return ET.tostring(element, encoding="unicode")


def error_condition(stanza: ET.Element) -> str | None:
    """The defined condition of an error stanza, such as `forbidden`; None if it is no error."""
    for child in stanza.iterfind(f"{{jabber:client}}error/{_STANZA_ERRORS}*"):
        if (name := child.tag.removeprefix(_STANZA_ERRORS)) != "text":
            return name
    return None


def _matches(stanza: ET.Element, match: Match | None) -> bool:
    if match is None:
        return True
    found = stanza.find(match) if isinstance(match, str) else match(stanza)
    return isinstance(found, ET.Element) or bool(found)


class User:
    """Logs in as `<name>@localhost`, and keeps every stanza that arrives as an ElementTree element.

    Set `on_iq` to play a device. It is called on the background loop with each request, and gives
    the result's payload (`""` for an empty result, `<error ...>` for an error), `User.SILENT` to
    send nothing, or None to leave the request to slixmpp. It may `send`, but must not wait.
    """

    SILENT = "\0"

    def __init__(
        self,
        server: XmppServer,
        name: str,
        *,
        resource: str | None = None,
        plugins: Iterable[str] = (),
        available: bool = True,
    ) -> None:
        self.bare = server.account(name)
        self.jid = f"{self.bare}/{resource or uuid.uuid4().hex[:8]}"
        self.on_iq: Callable[[ET.Element], str | None] | None = None
        self.stanzas: list[ET.Element] = []
        self._replies: dict[str, ET.Element] = {}
        self._server = server
        self._plugins = list(plugins)
        self._available = available
        _played_by_tests.add(self.jid)
        self.connect()

    def connect(self) -> None:
        """Log in; call it again after `close()` or a server's restart."""
        self.run(self._log_in)
        if self._available:
            self.iq(None, "<query xmlns='jabber:iq:roster'/>")
            self.send("<presence/>")
            self.sync()

    async def _log_in(self) -> None:
        trust = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self.client = client = ClientXMPP(self.jid, self._server.password, ssl_context=trust)
        client.ca_certs = self._server.ca_file
        client.enable_direct_tls = False
        client.auto_authorize = None
        client.auto_subscribe = False
        client.plugin["feature_mechanisms"].use_mech = "PLAIN"  # The quickest, and under TLS.
        for plugin in self._plugins:
            client.register_plugin(plugin)
        client.add_filter("in", self._receive)
        client.connect("127.0.0.1", self._server.port)
        await client.wait_until("session_start", DEADLINE)

    def _receive(self, incoming: StanzaBase) -> StanzaBase | None:
        if incoming.xml.tag not in _STANZAS:
            return incoming
        stanza = copy.deepcopy(incoming.xml)
        if stanza.get("from") not in _played_by_tests:
            capture(stanza)
        self.stanzas.append(stanza)
        if stanza.tag != "{jabber:client}iq":
            return incoming
        if stanza.get("type") in ("result", "error"):
            self._replies[stanza.get("id", "")] = stanza
        elif self.on_iq is not None and (payload := self.on_iq(stanza)) is not None:
            if payload != self.SILENT:
                self.reply(stanza, payload)
            return None
        return incoming

    def run(self, action: Callable[[], Any], timeout: float = DEADLINE) -> Any:
        """Call `action` on slixmpp's loop, awaiting what it gives: the way to use `client`."""

        async def call() -> Any:
            result = action()
            return await result if inspect.isawaitable(result) else result

        return asyncio.run_coroutine_threadsafe(call(), _loop()).result(timeout)

    def send(self, xml: str) -> None:
        _loop().call_soon_threadsafe(self.client.send_raw, xml)

    def reply(self, request: ET.Element, payload: str = "") -> None:
        kind = "error" if payload.startswith("<error") else "result"
        to = f" to={quoteattr(sender)}" if (sender := request.get("from")) else ""
        self.send(f"<iq type='{kind}' id={quoteattr(request.get('id', ''))}{to}>{payload}</iq>")

    def send_iq(self, to: str | None, payload: str, kind: str = "get") -> str:
        """Send a request without waiting, and return its id for `wait_reply`."""
        request_id = uuid.uuid4().hex
        address = f" to={quoteattr(to)}" if to else ""
        self.send(f"<iq type='{kind}' id='{request_id}'{address}>{payload}</iq>")
        return request_id

    def wait_reply(self, request_id: str, timeout: float = DEADLINE) -> ET.Element:
        return wait_for(lambda: self._replies.get(request_id), "the reply to an IQ", timeout)

    def iq(
        self, to: str | None, payload: str, kind: str = "get", timeout: float = DEADLINE
    ) -> ET.Element:
        """Send a request and return the whole reply, be it a result or an error."""
        return self.wait_reply(self.send_iq(to, payload, kind), timeout)

    def sync(self, peer: str | None = None) -> None:
        """Ping the server or a peer: what it sent before its answer has then arrived."""
        self.iq(peer or self._server.domain, "<ping xmlns='urn:xmpp:ping'/>")

    def chat(self, to: str, body: str, kind: str = "chat") -> None:
        self.send(
            f"<message type='{kind}' to={quoteattr(to)}><body>{escape(body)}</body></message>"
        )

    def _received(self, name: str, match: Match | None) -> list[ET.Element]:
        tag = f"{{jabber:client}}{name}"
        return [each for each in self.stanzas[:] if each.tag == tag and _matches(each, match)]

    def messages(self, match: Match | None = None) -> list[ET.Element]:
        return self._received("message", match)

    def presences(self, match: Match | None = None) -> list[ET.Element]:
        return self._received("presence", match)

    def wait_messages(
        self, match: Match | None = None, count: int = 1, timeout: float = DEADLINE
    ) -> list[ET.Element]:
        """Wait until at least `count` messages match, and return all that do."""
        wait_for(lambda: len(self.messages(match)) >= count, f"{count} × message {match}", timeout)
        return self.messages(match)

    def wait_message(self, match: Match | None = None, timeout: float = DEADLINE) -> ET.Element:
        return self.wait_messages(match, 1, timeout)[0]

    def wait_presence(self, match: Match | None = None, timeout: float = DEADLINE) -> ET.Element:
        return wait_for(lambda: self.presences(match), f"presence {match}", timeout)[0]

    def clear(self) -> None:
        self.stanzas.clear()

    def close(self) -> None:
        async def log_out() -> None:
            self.client.cancel_connection_attempt()
            await self.client.disconnect(wait=1)
            # slixmpp leaves its sending task running after a disconnect.
            if (sender := self.client._run_out_filters) is not None:
                sender.cancel()

        self.run(log_out)
