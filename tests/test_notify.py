"""Events by webhook, MQTT, chat, group chat and e-mail."""

import email
import email.policy
import ssl

import pytest
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from harness import LAB_MAPPING, Reply, error_condition, wait_for
from harness.certificates import Certificate
from harness.process import free_port
from harness.samples import report

MONITORS = [
    {"name": "too-hot", "field": "Temperature", "above": 30},
    {"name": "on-fire", "field": "Temperature", "above": 100, "level": "critical"},
]


def start(lab, *targets, **options):
    return lab.bridge({"monitors": MONITORS, "notify": targets}, mapping=LAB_MAPPING, **options)


def wait_delivered(bridge):
    wait_for(lambda: bridge.rest.metric("hibridge_event_backlog") == 0, "an empty outbox")


def bodies(user, kind):
    return [
        each.findtext("{*}body") for each in user.messages("{*}body") if each.get("type") == kind
    ]


def test_a_webhook_that_was_down_gets_everything_in_order_and_holds_up_nobody(lab, mosquitto, mqtt):
    hook = lab.http_mock()
    hook.routes["/key"] = Reply(status=503)
    webhook = {"webhook": {"url": f"{hook.url}/key", "auth": {"bearer": "hook-secret"}}}
    bridge = start(lab, webhook, {"mqtt": {"topic": "alarms"}, "level": "critical"}, mqtt=mosquitto)
    report(bridge, "poison", 35)
    report(bridge, "oven", 35, 200)
    [message] = mqtt.wait("alarms")
    assert (message.json["monitor"], message.json["device"]) == ("on-fire", "oven")
    bridge.wait_log("notify 1 (webhook) is down: the server answered 503")
    bridge.kill()

    taken = []

    def receive(request):
        if request.json["device"] == "poison":
            return Reply(status=422)
        taken.append((request.json["monitor"], request.headers["Authorization"]))
        return Reply()

    hook.routes["/key"] = receive
    bridge.start()
    wait_for(lambda: len(taken) >= 2, "the events that waited")
    assert taken == [("too-hot", "Bearer hook-secret"), ("on-fire", "Bearer hook-secret")]
    assert bridge.rest.metric("hibridge_dropped_total", stage="notify", reason="refused") == 1
    assert "hook-secret" not in bridge.logs and "/key" not in bridge.logs


def test_a_person_gets_single_events_and_then_a_summary_of_the_storm(lab, prosody, mosquitto, mqtt):
    alice = lab.user(prosody, "alice")
    target = {"jid": alice.bare, "burst": 2, "summary_every": "1s", "devices": ["oven*"]}
    bridge = start(lab, target, xmpp=prosody, mqtt=mosquitto)
    report(bridge, "stove", 35)
    report(bridge, "oven%0Aforged", 35)
    wait_for(lambda: bodies(alice, "chat"), "the first message")
    assert bodies(alice, "chat") == [
        "[warning] too-hot raised: oven forged: Temperature is 35 °C, above 30"
    ]

    for number in range(300):
        mqtt.publish(f"lab/oven-{number}/t", "35")

    def counted():
        texts = bodies(alice, "chat")
        return sum(int(text.split()[1]) if " events" in text else 1 for text in texts)

    wait_for(lambda: counted() == 301, "every event to be accounted for")
    assert len(bodies(alice, "chat")) < 30
    assert any("× [warning] too-hot raised: oven-" in text for text in bodies(alice, "chat"))


@pytest.mark.parametrize("mode", ["client", "component"])
def test_a_room_is_rejoined_when_it_has_forgotten_us(lab, prosody, mode):
    room = f"ops-{mode}@{prosody.muc}"
    admin = lab.user(prosody, "admin")
    admin.send(
        f"<presence to='{room}/admin'><x xmlns='http://jabber.org/protocol/muc'/></presence>"
    )
    admin.wait_presence("{*}x/{*}status[@code='110']")
    bridge = start(lab, {"room": room, "nick": "watchman"}, xmpp=prosody, mode=mode)
    admin.wait_presence(lambda presence: presence.get("from") == f"{room}/watchman")
    report(bridge, "oven", 35)
    wait_for(lambda: bodies(admin, "groupchat"), "the first message")
    wait_delivered(bridge)

    kick = "<query xmlns='http://jabber.org/protocol/muc#admin'><item nick='watchman' role='none'/></query>"
    assert not error_condition(admin.iq(room, kick, "set"))
    report(bridge, "oven", 20)
    wait_for(lambda: len(bodies(admin, "groupchat")) >= 2, "the second message")
    assert [text.split(":")[0] for text in bodies(admin, "groupchat")] == [
        "[warning] too-hot raised",
        "[warning] too-hot cleared",
    ]


class Mailbox:
    def __init__(self):
        self.mails = []
        self.relays = True

    async def handle_RCPT(self, _server, _session, envelope, address, _options):  # noqa: N802
        if not self.relays:
            return "554 5.7.1 Relay access denied"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, _server, session, envelope):  # noqa: N802
        mail = email.message_from_bytes(envelope.content, policy=email.policy.default)
        if "poison" in mail["Subject"]:
            return "554 5.7.1 Spam"
        self.mails.append((mail, envelope.rcpt_tos, session.auth_data))
        return "250 OK"


def mail_server(lab, tls):
    certificate = Certificate.create(lab.subfolder("smtp"), "127.0.0.1")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate.cert, certificate.key)
    options = {
        "starttls": {"tls_context": context, "require_starttls": True},
        "direct": {"ssl_context": context, "auth_require_tls": False},
        "none": {},
    }[tls]

    def log_in(_server, _session, _envelope, _mechanism, data):
        return AuthResult(
            success=data.password == b"mail-secret", handled=False, auth_data=data.login
        )

    mailbox, port = Mailbox(), free_port()
    controller = Controller(
        mailbox, "127.0.0.1", port, authenticator=log_in, ready_timeout=30, **options
    )
    controller.start()
    lab.callback(controller.stop)
    settings = {
        "server": f"127.0.0.1:{port}",
        "ca_file": certificate.cert,
        "from": "Bridge <bridge@example.org>",
        "to": ["ops@example.org"],
    }
    return mailbox, settings


LOGIN = {"username": "bridge", "password": "mail-secret"}


@pytest.mark.filterwarnings("ignore:Session.login_data")
@pytest.mark.parametrize("tls", ["starttls", "direct", "none"])
def test_e_mail(lab, tls):
    mailbox, settings = mail_server(lab, tls)
    bridge = start(lab, {"email": {**settings, "tls": tls, **(LOGIN if tls != "none" else {})}})
    report(bridge, "ugn%0D%0ABcc:%20x@example.org", 35)
    [(mail, recipients, user)] = wait_for(lambda: mailbox.mails, "the mail")
    text = "[warning] too-hot raised: ugn  Bcc: x@example.org: Temperature is 35 °C, above 30"
    assert mail["Subject"] == text
    assert mail.get_content().startswith(text)
    assert (recipients, mail["Bcc"]) == (["ops@example.org"], None)
    assert user == (b"bridge" if tls != "none" else None)


def test_an_e_mail_is_given_up_for_its_content_but_not_for_its_recipient(lab):
    mailbox, settings = mail_server(lab, "none")
    mailbox.relays = False
    bridge = start(lab, {"email": {**settings, "tls": "none", "to": ["drift@ø.example"]}})
    report(bridge, "oven", 35)
    bridge.wait_log("Relay access denied")
    mailbox.relays = True
    report(bridge, "poison", 35)
    report(bridge, "stove", 35)
    wait_for(lambda: any("stove" in mail["Subject"] for mail, *_ in mailbox.mails), "the last")
    assert [mail["Subject"].split(": ")[1] for mail, *_ in mailbox.mails] == ["oven", "stove"]
    assert bridge.rest.metric("hibridge_dropped_total", stage="notify", reason="refused") == 1


def test_e_mail_never_falls_back_to_plain_text_or_an_unknown_certificate(lab):
    plain, plain_settings = mail_server(lab, "none")
    unknown, unknown_settings = mail_server(lab, "starttls")
    unknown_settings["ca_file"] = plain_settings["ca_file"]
    bridge = start(
        lab, *({"email": {**each, **LOGIN}} for each in (plain_settings, unknown_settings))
    )
    report(bridge, "oven", 35)
    bridge.wait_log("the server offers no STARTTLS")
    bridge.wait_log("certificate")
    assert plain.mails == unknown.mails == []
    assert "mail-secret" not in bridge.logs
