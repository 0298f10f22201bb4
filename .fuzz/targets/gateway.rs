//! REST requests, chat commands and IQs to a whole bridge that runs in this process, on loopback.
//!
//! An input is `GET /path` or the like with a body after a newline, `say` and a line of chat, or
//! `get` or `set` and payloads. The bridge lives on between inputs, so a finding may need those
//! before it.

use std::collections::VecDeque;
use std::sync::OnceLock;
use std::time::Duration;
use std::{fs, future};

use hibridge::config::Config;
use hibridge::links::xmpp::framer::{Frame, Framer};
use hibridge::links::xmpp::xml;
use hibridge::telemetry::Telemetry;
use hibridge_interfaces::stanza::Tag;
use minidom::Element;
use reqwest::{Client, Method, RequestBuilder, StatusCode};
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

const TOKEN: &str = "a-token-for-the-fuzz-target";
const COMPONENT: &str = "jabber:component:accept";
const STANZA_ERRORS: &str = "urn:ietf:params:xml:ns:xmpp-stanzas";
const DEVICES: [&str; 2] = ["desk", "far"];
const ALICE: &str = "alice@test/desk";

/// The bridge as its HTTP client and its XMPP server see it.
pub struct Bridge {
    client: Client,
    origin: String,
    socket: TcpStream,
    framer: Framer,
    frames: VecDeque<Frame>,
    requests: u64,
}

impl Bridge {
    /// Starts a bridge for each of `additions` to the config, and talks to the first.
    pub async fn start(additions: &[String]) -> Self {
        hibridge::links::tls::install_provider();
        let listen = async || TcpListener::bind("127.0.0.1:0").await.unwrap();
        let server = listen().await;
        let mut addresses = Vec::new();
        for addition in additions {
            let http = listen().await.local_addr().unwrap();
            let config = include_str!("gateway.yaml")
                .replace("@HTTP@", &http.to_string())
                .replace("@XMPP@", &server.local_addr().unwrap().to_string())
                .replace("@TOKEN@", TOKEN);
            tokio::spawn(run(config + addition));
            addresses.push(http);
        }

        let (socket, _) = server.accept().await.unwrap();
        socket.set_nodelay(true).unwrap();
        // Sooner than the bridge closes an idle connection, which could meet a request halfway.
        let client = Client::builder().pool_idle_timeout(Duration::from_secs(10));
        let client = client.no_proxy().tls_certs_only([]);
        let mut bridge = Self {
            client: client.build().unwrap(),
            origin: format!("http://{}", addresses[0]),
            socket,
            framer: Framer::before_header(),
            frames: VecDeque::new(),
            requests: 0,
        };
        let header = format!(
            "<stream:stream xmlns='{COMPONENT}' xmlns:stream='http://etherx.jabber.org/streams' id='1'>"
        );
        bridge.socket.write_all(header.as_bytes()).await.unwrap();
        assert_eq!(bridge.receive().await.name(), "handshake");
        bridge.send(Tag::new("handshake", COMPONENT)).await;
        let presence = Self::stanza("presence", ALICE);
        bridge.send(presence).await;
        bridge
            .iq("get", Element::bare("ping", "urn:xmpp:ping"))
            .await;
        let report = || bridge.request(Method::POST, "ingest/lab/desk").body("{}");
        while answer(report().bearer_auth(TOKEN))
            .await
            .0
            .is_server_error()
        {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        bridge.keep_devices().await;
        bridge
    }

    pub async fn take(&mut self, bytes: &[u8]) {
        let Some((verb, rest)) = cut(bytes, b' ') else {
            return;
        };
        match verb {
            "GET" => return self.rest(Method::GET, rest).await,
            "POST" | "PATCH" | "DELETE" => self.rest(verb.parse().unwrap(), rest).await,
            "say" => return self.chat(&String::from_utf8_lossy(rest)).await,
            "get" | "set" => self.iqs(verb, rest).await,
            _ => return,
        }
        self.keep_devices().await;
    }

    /// Brings back what the input has removed. Each is warm enough for an alarm.
    async fn keep_devices(&self) {
        for id in DEVICES {
            let found = self.request(Method::GET, &format!("api/v1/devices/{id}"));
            if answer(found.bearer_auth(TOKEN)).await.0 != StatusCode::NOT_FOUND {
                continue;
            }
            for body in [r#"{"t": 19}"#, r#"{"t": 21.5}"#] {
                let report = self.request(Method::POST, &format!("ingest/lab/{id}"));
                let (status, _) = answer(report.body(body).bearer_auth(TOKEN)).await;
                assert!(status.is_success());
            }
        }
    }

    /// The slash keeps any path from naming another host.
    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        (self.client).request(method, format!("{}/{path}", self.origin))
    }

    /// The API needs a token, and takes the cursors that it gives out.
    async fn rest(&self, method: Method, bytes: &[u8]) {
        let Some((path, body)) = bytes.strip_prefix(b"/").and_then(|it| cut(it, b'\n')) else {
            return;
        };
        // A body that is never read costs the connection, and the machine's ports would run out.
        let body = if method == Method::GET { &[] } else { body };
        let request = self.request(method.clone(), path).body(body.to_vec());
        let (status, reply) = answer(request.bearer_auth(TOKEN)).await;
        let mut request = self.request(method, path).build().unwrap();
        let again = |request| RequestBuilder::from_parts(self.client.clone(), request);
        if status.is_success() && request.url().path().starts_with("/api/") {
            let (status, _) = answer(again(request.try_clone().unwrap())).await;
            assert_eq!(status, StatusCode::UNAUTHORIZED);
        }
        if let Some(cursor) = reply["next"].as_str()
            && request.url().query_pairs().all(|it| it.0 != "cursor")
        {
            (request.url_mut().query_pairs_mut()).append_pair("cursor", cursor);
            let (status, page) = answer(again(request).bearer_auth(TOKEN)).await;
            assert!(status.is_success(), "{page}");
            assert_ne!(page["next"], cursor);
        }
    }

    /// A line gets one answer. The answer to `more`, which comes after it, shows that none follows.
    async fn chat(&mut self, line: &str) {
        if line.trim().is_empty() || line.len() > 1000 {
            return;
        }
        let senders = [(ALICE, line), ("alice@test/other", "more")];
        for (from, text) in senders {
            let body = Tag::new("body", COMPONENT).text(text);
            let message = Self::stanza("message", from).attr("type", "chat");
            self.send(message.child(body)).await;
        }
        for (to, _) in senders {
            let reply = self
                .wait_for(|it| it.has_child("body", "jabber:client"))
                .await;
            assert_eq!(reply.attr("to"), Some(to), "{reply:?}");
        }
    }

    /// A payload with a `sessionid` gets that of the answer before it, which goes on with a dialog.
    async fn iqs(&mut self, kind: &str, mut bytes: &[u8]) {
        let mut framer = Framer::after_header();
        let mut session = String::new();
        for frame in std::iter::from_fn(|| framer.next(&mut bytes)).take(8) {
            let Frame::Element(bytes) = frame else { return };
            let Some(mut payload) = xml::decode(&bytes).map(|it| it.element) else {
                return;
            };
            if let Some(id) = payload.attrs_mut().get_mut("", "sessionid") {
                *id = session;
            }
            if xml::encode(&payload).is_err() {
                return;
            }
            let reply = self.iq(kind, payload).await;
            let id = reply.children().find_map(|it| it.attr("sessionid"));
            session = id.unwrap_or_default().into();
        }
    }

    /// An IQ gets one answer, and never the bridge's own failure.
    async fn iq(&mut self, kind: &str, payload: Element) -> Element {
        self.requests += 1;
        let id = self.requests.to_string();
        let iq = Self::stanza("iq", ALICE).attr("type", kind).attr("id", &id);
        let mut iq = iq.build();
        iq.append_child(payload);
        self.write(&iq).await;
        let reply = self.wait_for(|it| it.name() == "iq").await;
        assert_eq!(reply.attr("id"), Some(&*id), "{reply:?}");
        let is_failure = |it: &Element| it.has_child("internal-server-error", STANZA_ERRORS);
        assert!(!reply.children().any(is_failure), "{reply:?}");
        reply
    }

    fn stanza(name: &'static str, from: &str) -> Tag {
        let stanza = Tag::new(name, COMPONENT);
        stanza.attr("from", from).attr("to", "bridge.test")
    }

    async fn send(&mut self, stanza: Tag) {
        self.write(&stanza.build()).await;
    }

    async fn write(&mut self, stanza: &Element) {
        let bytes = xml::encode(stanza).unwrap();
        self.socket.write_all(&bytes).await.unwrap();
    }

    /// Refuses what the bridge asks meanwhile, so that it never learns of a place to upload to.
    async fn wait_for(&mut self, wanted: impl Fn(&Element) -> bool) -> Element {
        loop {
            let stanza = self.receive().await;
            if let Some("get" | "set") = stanza.attr("type") {
                let error = Tag::new("error", COMPONENT).attr("type", "cancel");
                let refusal = Self::stanza("iq", stanza.attr("to").unwrap())
                    .attr("type", "error")
                    .attr("id", stanza.attr("id").unwrap())
                    .child(error.child(Tag::new("service-unavailable", STANZA_ERRORS)));
                self.send(refusal).await;
            } else if wanted(&stanza) {
                return stanza;
            }
        }
    }

    /// All that the bridge sends is well-formed.
    async fn receive(&mut self) -> Element {
        loop {
            match self.frames.pop_front() {
                Some(Frame::Header(_)) => {}
                Some(Frame::Element(bytes)) => {
                    let decoded = xml::decode(&bytes).unwrap();
                    assert_eq!(decoded.problem, None);
                    return decoded.element;
                }
                Some(other) => panic!("{other:?}"),
                None => {
                    let mut bytes = Vec::with_capacity(16 << 10);
                    assert_ne!(self.socket.read_buf(&mut bytes).await.unwrap(), 0);
                    let mut bytes = &bytes[..];
                    (self.frames).extend(std::iter::from_fn(|| self.framer.next(&mut bytes)));
                }
            }
        }
    }
}

async fn run(config: String) {
    static TELEMETRY: OnceLock<Telemetry> = OnceLock::new();
    let folder = tempfile::tempdir().unwrap();
    let mapping = include_str!("../../tests/harness/lab.yaml");
    fs::write(folder.path().join("bridge.yaml"), config).unwrap();
    fs::write(folder.path().join("lab.yaml"), mapping).unwrap();
    let config = Config::load(&folder.path().join("bridge.yaml")).unwrap();
    let telemetry = TELEMETRY.get_or_init(|| Telemetry::start(&config.log).unwrap());
    let ended = hibridge::daemon::run(config, telemetry, future::pending()).await;
    panic!("the bridge has ended: {ended:?}");
}

/// The status and any JSON. An error is a problem with a cause, and never the bridge's own failure.
async fn answer(request: RequestBuilder) -> (StatusCode, Value) {
    let response = request.send().await.unwrap();
    let status = response.status();
    let media_type = response.headers().get("content-type").cloned();
    let json = match media_type.as_ref().map_or("", |it| it.to_str().unwrap()) {
        "text/event-stream" => Value::Null,
        "application/json" | "application/problem+json" => {
            serde_json::from_slice(&response.bytes().await.unwrap()).unwrap()
        }
        _ => response.bytes().await.map(|_| Value::Null).unwrap(),
    };
    assert_ne!(status, StatusCode::INTERNAL_SERVER_ERROR, "{json}");
    assert!(
        status.is_success() || json["detail"].is_string(),
        "{status}"
    );
    (status, json)
}

/// The text before the first `separator`, and the bytes after it.
pub fn cut(bytes: &[u8], separator: u8) -> Option<(&str, &[u8])> {
    let mut parts = bytes.splitn(2, |byte| *byte == separator);
    let head = str::from_utf8(parts.next()?).ok()?;
    Some((head, parts.next().unwrap_or_default()))
}
