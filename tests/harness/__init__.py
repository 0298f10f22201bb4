"""Real servers, real clients and the bridge itself, behind a synchronous API for tests."""

from .bridge import LAB_MAPPING, TOKEN, Bridge, Rest, binary, hibridge
from .certificates import Certificate
from .ejabberd import Ejabberd
from .http_mock import HttpMock, Reply, Request
from .lab import Lab
from .mosquitto import Mosquitto
from .mqtt_client import Message, MqttClient
from .process import Process, free_port
from .prosody import Prosody
from .proxy import Proxy
from .waiting import DEADLINE, wait_for
from .xmpp_server import XmppServer
from .xmpp_user import User, error_condition, xml_text

__all__ = [
    "DEADLINE",
    "LAB_MAPPING",
    "TOKEN",
    "Bridge",
    "Certificate",
    "Ejabberd",
    "HttpMock",
    "Lab",
    "Message",
    "Mosquitto",
    "MqttClient",
    "Process",
    "Prosody",
    "Proxy",
    "Reply",
    "Request",
    "Rest",
    "User",
    "XmppServer",
    "binary",
    "error_condition",
    "free_port",
    "hibridge",
    "wait_for",
    "xml_text",
]
