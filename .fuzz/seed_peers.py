"""First inputs for the targets that play an XMPP server, a remote or another replica."""

from collections.abc import Iterator

SEPARATOR = "\x1e"
STREAMS = "xmlns:stream='http://etherx.jabber.org/streams'"
SASL = "xmlns='urn:ietf:params:xml:ns:xmpp-sasl'"
SM = "xmlns='urn:xmpp:sm:3'"
BIND = "xmlns='urn:ietf:params:xml:ns:xmpp-bind'"
NODES = "xmlns='urn:nfi:iot:concentrator:1.0'"
STANZAS = (
    "<iq type='get' id='1' from='a@test/r'><ping xmlns='urn:xmpp:ping'/></iq>"
    "<message from='a@test'><body>b</body></message><presence from='a@test/r'/>"
)
READINGS = (
    "<nd id='a' src='s'><ts v='2025-03-14T09:26:53Z'><q n='Temperature' v='70' u='°F' m='true'/>"
    "<b n='Lamp' v='true' ctr='true'/><e n='Mode' v='On' t='T'/><err>e</err></ts></nd>"
)
FORM = (
    "<x xmlns='jabber:x:data' type='form'><field var='Lamp' type='boolean'/><field var='Level'>"
    "<validate xmlns='http://jabber.org/protocol/xdata-validate' datatype='xs:double'>"
    "<range min='0' max='99'/></validate></field></x>"
)


def opening(features: str) -> str:
    header = f"<stream:stream xmlns='jabber:client' {STREAMS} id='1' version='1.0'>"
    return f"{header}<stream:features>{features}</stream:features>"


def ending(condition: str) -> str:
    streams = "xmlns='urn:ietf:params:xml:ns:xmpp-streams'"
    return f"<stream:error><{condition} {streams}/><text {streams}>t</text></stream:error>"


def offer(*names: str) -> str:
    listed = "".join(f"<mechanism>{name}</mechanism>" for name in names)
    return f"<mechanisms {SASL}>{listed}</mechanisms>"


def sessions() -> Iterator[str]:
    tls = "xmlns='urn:ietf:params:xml:ns:xmpp-tls'"
    limits = "<limits xmlns='urn:xmpp:stream-limits:0'><max-bytes>9999</max-bytes></limits>"
    login = opening(offer("PLAIN")) + f"<success {SASL}/>"
    login += opening(f"<bind {BIND}/><sm {SM}/>{limits}")
    bound = f"<iq type='result' id='bind'><bind {BIND}><jid>me@test/r</jid></bind></iq>"
    first = f"{login}{bound}<enabled {SM} id='s' resume='true'/>{STANZAS}<r {SM}/><a {SM} h='1'/>"
    scram = f"<challenge {SASL}>`r=nonce,s=c2FsdA==,i=2`</challenge>"
    proof = f"<success {SASL}>`v=c2FsdA==`</success>"
    refusal = f"<failure {SASL}><not-authorized/></failure>"
    binding = "<sasl-channel-binding xmlns='urn:xmpp:sasl-cb:0'>"
    binding += "<channel-binding type='tls-exporter'/></sasl-channel-binding>"
    component = f"<stream:stream xmlns='jabber:component:accept' {STREAMS} id='1'>"
    slot = "<slot xmlns='urn:xmpp:http:upload:0'><put url='https://u.test/a?b'>"
    slot += "<header name='cookie'>c</header></put><get url='http://127.0.0.1:1/a'/></slot>"
    for parts in (
        ["starttls", opening(f"<starttls {tls}><required/></starttls>") + f"<proceed {tls}/>"],
        ["component", f"{component}<handshake/>{STANZAS}</stream:stream>"],
        ["component", component + ending("not-authorized")],
        ["client", first, f"{login}<resumed {SM} previd='s' h='2'/><a {SM} h='5'/>"],
        ["client", first + ending("connection-timeout"), f"{login}<failed {SM} h='3'/>{bound}"],
        ["client", opening(offer("SCRAM-SHA-1", "PLAIN")) + scram + proof],
        ["client", opening(offer("SCRAM-SHA-256-PLUS", "SCRAM-SHA-256")) + refusal + scram + proof],
        ["client", opening(offer("SCRAM-SHA-1-PLUS") + binding) + scram + scram + proof],
        ["slot", slot],
    ):
        yield SEPARATOR.join(parts)


def result(request: str, payload: str = "") -> str:
    return f"{request} <iq type='result'>{payload}</iq>"


def disco(*protocols: str, name: str = "n") -> str:
    info = "http://jabber.org/protocol/disco#info"
    features = "".join(f"<feature var='{protocol}'/>" for protocol in protocols)
    return result(info, f"<query xmlns='{info}'><identity name='{name}'/>{features}</query>")


def data(request: str, more: str = "false") -> str:
    return f"<resp xmlns='urn:nfi:iot:sd:1.0' id='{request}' more='{more}'>{READINGS}</resp>"


def message(payload: str, sender: str = "dev@test/r") -> str:
    return f"<message from='{sender}'>{payload}</message>"


def remotes() -> Iterator[str]:
    plain = [f"urn:nfi:iot:{name}:1.0" for name in ("sd", "ctr", "hi")]
    whole = [*plain, "urn:nfi:iot:events:1.0", "urn:nfi:iot:concentrator:1.0"]
    node = "<nodeInfo id='a' src='s' isReadable='true' isControllable='true' hasCommands='true'"
    nodes = (
        f"<nodeInfos {NODES}>{node} hasChildren='true'><string id='Via' value='b,c'/></nodeInfo>"
    )
    nodes += "<nodeInfo id='dev%2Fa' isReadable='true'/></nodeInfos>"
    commands = "<command command='c' type='Parameterized'/><command command='d' type='Simple'/>"
    interface = "<interface ref='urn:nfi:iot:hi:sensor:temperature:1.0'/>"
    offers = [
        result("getAllDataSources", f"<dataSources {NODES}><dataSource src='s'/></dataSources>"),
        result("getInterfaces", f"<interfaces xmlns='{plain[2]}'>{interface}</interfaces>"),
        result("getForm", FORM),
        result("getNodeCommands", f"<commands {NODES}>{commands}</commands>"),
        result("getCommandParameters", FORM),
        result("set", f"<resp xmlns='{plain[1]}'><p n='Lamp'/></resp>"),
    ]
    events = [result("subscribe"), message(data("hibridge-0")), message(f"<nodeAdded {NODES}/>")]
    pages = [result("getAllNodes", nodes), result("getAllNodes", f"<nodeInfos {NODES}/>")]
    walk = [result("getRootNodes", nodes), result("getChildNodes", nodes)]
    fields = (
        "<fields xmlns='urn:xmpp:iot:sensordata' seqnr='$ID' done='true'><node nodeId='a'>"
        "<timestamp value='2025-03-14T09:26:53'><numeric name='T' value='1' unit='K' writable='true'/>"
        "</timestamp></node></fields>"
    )
    older = [
        disco("urn:xmpp:iot:sensordata", "urn:xmpp:iot:control"),
        result("req", "<accepted xmlns='urn:xmpp:iot:sensordata' seqnr='$ID'/>"),
        result("set", "<setResponse xmlns='urn:xmpp:iot:control' responseCode='NotFound'/>"),
        message(fields),
    ]
    pubsub = "http://jabber.org/protocol/pubsub"
    items = f"<items node='n'><item id='1' publisher='p@test'>{data('1')}</item></items>"
    for parts in (
        [disco(*plain), *offers, result("req", data("$ID", "true")), message(data("$ID"))],
        [disco(*whole, name="hibridge"), *offers, *pages, *events],
        [disco(*whole), *offers, *walk, result("req", data("$ID"))],
        [
            *older,
            "<presence from='dev@test/r' type='unavailable'/>",
            "<presence from='dev@test/r'/>",
        ],
        [message(data("1")), message(fields, "dev2@test/r")],
        [
            result("pubsub", f"<pubsub xmlns='{pubsub}'>{items}</pubsub>"),
            message(f"<event xmlns='{pubsub}#event'>{items}</event>", "pubsub.test"),
        ],
    ):
        yield SEPARATOR.join(parts)


def calls() -> Iterator[bytes]:
    """Each text of a forwarded request follows its length."""

    def texts(*parts: str) -> bytes:
        return b"".join(bytes([len(part)]) + part.encode() for part in parts)

    token = b"\1" + texts("authorization", "Bearer a-token-for-the-fuzz-target")
    yield b"call any.http\n" + texts("GET", "/api/v1/devices?limit=1") + token + b"\0"
    yield b"call holder.http\n" + texts("POST", "/ingest/lab/far") + token + texts('{"t": 1}')
    tree = texts("req") + b"\1" + texts("urn:nfi:iot:sd:1.0") + b"\1" + texts("id", "1") + b"\0"
    yield b"call any.xmpp\n\2" + texts("alice@test") + b"\0" + tree + b"\x7f\0"
    order = '{"orders":[["far",{"Set":[["Lamp",{"boolean":true}]]}]],"sent":"2999-01-01T00:00:00Z"}'
    yield f"call holder.control\n{order}".encode()
    yield f"call holder.report\n{message(data('1'), 'alice@test')}".encode()
