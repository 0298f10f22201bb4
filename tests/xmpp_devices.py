"""Devices for the bridge and its command line to talk to."""

from datetime import UTC, datetime
from typing import Any, cast
from xml.etree.ElementTree import Element

from slixmpp.plugins.xep_0323.device import Device as Sensor
from slixmpp.plugins.xep_0325.device import Device as Actuator

from harness import Lab
from harness.xmpp_server import XmppServer
from harness.xmpp_user import User

INFO = "http://jabber.org/protocol/disco#info"


def now() -> str:
    return datetime.now(UTC).isoformat()


class Meter:
    """The node `pv` of a device made of slixmpp's XEP-0323 and XEP-0325 plugins.

    `Relay` is a field and a parameter, `Level` is a numeric field that is set as an `int`, and
    `Beep` is a parameter alone. `sets` lists what was set.
    """

    def __init__(self, lab: Lab, server: XmppServer, name: str, resource: str = "device") -> None:
        self.sets: list[tuple[str, str]] = []
        sensor: Any = cast(Any, Sensor)("pv")  # These plugins have no types.
        self.sensor = sensor
        for field, kind, unit, value in [
            ("Temperature", "numeric", "°C", "23.4"),
            ("Level", "numeric", "%", "0"),
            ("Relay", "boolean", None, "false"),
        ]:
            sensor._add_field(field, kind, unit)
            self.measure(field, value)
        actuator = cast(Any, Actuator)("pv")
        for field, kind in [("Relay", "boolean"), ("Level", "int"), ("Beep", "string")]:
            actuator._add_control_field(field, kind, "")
        actuator._set_field_value = self._set
        self.user = user = lab.user(server, name, resource=resource, available=False)

        def equip() -> None:
            """In one step of the loop, since a readout of no nodes would never end."""
            plugins: Any = user.client.plugin
            for plugin, device in (("xep_0323", sensor), ("xep_0325", actuator)):
                user.client.register_plugin(plugin)
                plugins[plugin].post_init()
                plugins[plugin].register_node("pv", device, 30)
            plugins["xep_0323"].threaded = False

        user.run(equip)
        appear(user)

    def measure(self, field: str, value: str) -> None:
        self.sensor._set_momentary_timestamp(now())
        self.sensor._add_field_momentary_data(field, value)

    def _set(self, field: str, value: str) -> None:
        self.sets.append((field, value))
        self.measure(field, value)


def appear(user: User) -> None:
    """Become available, and share that with whoever asks."""

    def grant(request: Any) -> None:
        user.send(f"<presence type='subscribed' to='{request['from']}'/>")

    user.client.add_event_handler("presence_subscribe", grant)
    user.send("<presence/>")
    user.sync()


class Thermostat:
    """A device without nodes, in one family of namespaces, that keeps the requests that it gets."""

    FORM = """<x xmlns='jabber:x:data' type='form'><field var='Setpoint' type='text-single'>
        <validate xmlns='http://jabber.org/protocol/xdata-validate' datatype='xs:double'>
        <range min='5' max='30'/></validate></field></x>"""

    def __init__(
        self,
        lab: Lab,
        server: XmppServer,
        name: str,
        family: str = "nf",
        *,
        events: bool = True,
        resource: str = "device",
    ) -> None:
        self.prefix = f"urn:{family}:iot:"
        self.protocols = ["sd", "ctr", "hi", *(["events"] if events else [])]
        self.temperature = 20.5
        self.requests: list[Element] = []
        self.subscription: tuple[str, str] | None = None
        self.user = lab.user(server, name, resource=resource, available=False)
        self.user.on_iq = self._answer
        appear(self.user)

    def names(self) -> list[str]:
        return [request.tag.partition("}")[2] for request in self.requests]

    def data(self, request_id: str, temperature: float | None = None) -> str:
        value = self.temperature if temperature is None else temperature
        return f"""<resp xmlns='{self.prefix}sd:1.0' id='{request_id}'><ts v='{now()}'>
            <q n='Broken' v='nonsense' m='true'/>
            <q n='Temperature' v='{value}' u='°C' m='true'/></ts></resp>"""

    def fire(self, temperature: float) -> None:
        assert self.subscription
        self.temperature = temperature
        subscriber, subscription = self.subscription
        self.user.send(f"<message to='{subscriber}'>{self.data(subscription)}</message>")

    def _answer(self, iq: Element) -> str | None:
        request = iq[0]
        self.requests.append(request)
        match self.names()[-1]:
            case "query":
                features = (f"<feature var='{self.prefix}{p}:1.0'/>" for p in self.protocols)
                return f"<query xmlns='{INFO}'>{''.join(features)}</query>"
            case "getInterfaces":
                return f"""<interfaces xmlns='{self.prefix}hi:1.0'>
                    <interface ref='urn:nfi:iot:hi:sensor:temperature:1.0'/></interfaces>"""
            case "getForm":
                return self.FORM
            case "req":
                return self.data(request.attrib["id"])
            case "subscribe":
                self.subscription = (iq.attrib["from"], request.attrib["id"])
                self.user.reply(
                    iq, f"<accepted xmlns='{self.prefix}sd:1.0' id='{request.get('id')}'/>"
                )
                self.fire(self.temperature)
                return self.user.SILENT
            case "set" if request[0].get("v") == "13":
                return f"""<error type='modify'>
                    <bad-request xmlns='urn:ietf:params:xml:ns:xmpp-stanzas'/>
                    <paramError xmlns='{self.prefix}ctr:1.0' n='Setpoint'>Unlucky</paramError></error>"""
            case "set":
                return ""
        return None


class Cabinet:
    """A concentrator that can only be walked and polled, with a node `a` in each of two sources.

    With `has_valve` it also lists a node that takes control and cannot be read.
    """

    NS = "urn:nf:iot:concentrator:1.0"

    def __init__(self, lab: Lab, server: XmppServer, name: str) -> None:
        self.user = lab.user(server, name, resource="device")
        self.user.on_iq = self._answer
        self.failing: set[str] = set()
        self.has_valve = False

    def _node(self, node: Element) -> str:
        source, name = node.get("src"), node.get("id")
        entry = f"<s n='Place' v='{source}:{name}' m='true'/>"
        entry = "<err>No answer on the bus</err>" if name in self.failing else entry
        return f"<nd id='{name}' src='{source}'><ts v='{now()}'>{entry}</ts></nd>"

    def _answer(self, iq: Element) -> str | None:
        request = iq[0]
        info = f"<nodeInfo src='{request.get('src')}' state='None' "
        match request.tag.partition("}")[2]:
            case "query":
                return f"""<query xmlns='{INFO}'><feature var='{self.NS}'/>
                    <feature var='urn:nf:iot:ctr:1.0'/>
                    <feature var='urn:nf:iot:sd:1.0'/></query>"""
            case "getAllDataSources":
                return f"""<dataSources xmlns='{self.NS}'><dataSource src='Annex'/>
                    <dataSource src='MeteringTopology'/></dataSources>"""
            case "getRootNodes":
                return f"<nodeInfos xmlns='{self.NS}'>{info} id='Root' hasChildren='true'/></nodeInfos>"
            case "getChildNodes":
                names = "a" if request.get("src") == "Annex" else "ab"
                nodes = "".join(f"{info} id='{name}' isReadable='true'/>" for name in names)
                if self.has_valve and request.get("src") == "Annex":
                    nodes += f"{info} id='valve' isControllable='true'/>"
                return f"<nodeInfos xmlns='{self.NS}'>{nodes}</nodeInfos>"
            case "getForm":
                return Thermostat.FORM
            case "req":
                nodes = "".join(map(self._node, request))
                return f"<resp xmlns='urn:nf:iot:sd:1.0' id='{request.get('id')}'>{nodes}</resp>"
        return None
