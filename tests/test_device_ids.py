"""Any text is a device id, and names the same device on every face."""

from urllib.parse import quote

import pytest

from harness import LAB_MAPPING
from harness.iot import Iot, tag, values

IDS = [
    *("a b", "a\tb", "a\nb", "a\rb", "a\x00b", " a", "a/b", "/a/", "a%2Fb", "a%252Fb", "100%"),
    *("a+#", "$SYS", "a?b=c", "<a&\"'>", "é", "e\u0301", "😀", "status"),
]
DISCO = "http://jabber.org/protocol/disco"
PICTURES = str.maketrans("\0\t\n\r", "␀␉␊␍")


@pytest.mark.parametrize("mode", ["client", "component"])
def test_odd_ids_stay_apart_on_every_face(lab, prosody, mosquitto, mqtt, mode):
    config = {"export": {"mqtt": {"prefix": mode}}}
    bridge = lab.bridge(config, mapping=LAB_MAPPING, mqtt=mosquitto, xmpp=prosody, mode=mode)
    for number, device in enumerate(IDS):
        assert bridge.rest.post(f"/ingest/lab/{quote(device, safe='')}", {"t": number}).ok
    bridge.kill()
    bridge.start()

    alice = Iot(lab.user(prosody, "alice"), bridge.jid)
    nodes = [device.translate(PICTURES) for device in IDS]
    assert sorted(alice.node_ids("getAllNodes")) == sorted(nodes)
    items = alice.user.iq(bridge.jid, tag("query", xmlns=f"{DISCO}#items", node="devices"))[0]
    assert sorted(item.get("node") for item in items) == sorted(f"devices/{n}" for n in nodes)
    for number, (device, node) in enumerate(zip(IDS, nodes, strict=True)):
        assert values(alice.read(node, m=True)) == {"Temperature": str(number)}
        assert [sample["value"] for sample in bridge.rest.history(device)] == [number]
        state = mqtt.wait(f"{mode}/{quote(device, safe='')}/state")[-1].json
        assert state["fields"]["Temperature"]["value"] == number


def test_a_webhook_can_come_as_one_encoded_segment(lab):
    """That is how clients made from the OpenAPI description send it."""
    bridge = lab.bridge(mapping=LAB_MAPPING)
    assert bridge.rest.post("/ingest/lab%2F50%2541", {"t": 1}).ok
    assert bridge.rest.fields("50%41")["Temperature"]["value"] == 1
