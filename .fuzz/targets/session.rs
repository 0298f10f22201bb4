//! An XMPP server's side of a login and of the session after it, over sockets that are only memory.
//!
//! An input is `starttls`, `component`, `client` or `slot`, and then what the server sends, with
//! [`SEPARATOR`] between all these. A client gets one part for each connection, and resumes if it can.
#![no_main]

use std::io::Cursor;
use std::pin::Pin;
use std::sync::{Arc, LazyLock, Mutex};
use std::task::{Context, Poll};

use base64::prelude::*;
use hibridge::faces::chat::upload;
use hibridge::links::xmpp::acks::Acks;
use hibridge::links::xmpp::framer::Framer;
use hibridge::links::xmpp::handle::Outgoing;
use hibridge::links::xmpp::session::Session;
use hibridge::links::xmpp::wire::{Socket, Wire};
use hibridge::links::xmpp::{Account, Link, component, login, xml};
use tokio::io::AsyncWrite;
use tokio::runtime::{Builder, Runtime};

/// ASCII's record separator, which `seed.py` writes too.
const SEPARATOR: u8 = 0x1e;
const PASSWORD: &str = "pencil-of-the-fuzz-target";
const STANZAS_A_CONNECTION: usize = 3;

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().enable_time().build().unwrap());

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut parts = bytes.split(|byte| *byte == SEPARATOR);
    match (parts.next(), parts.clone().next()) {
        (Some(b"starttls"), Some(said)) => RUNTIME.block_on(starttls(said)),
        (Some(b"component"), Some(said)) => RUNTIME.block_on(as_component(said)),
        (Some(b"client"), _) => RUNTIME.block_on(as_client(parts.take(4))),
        (Some(b"slot"), Some(said)) => slot(said),
        _ => {}
    }
});

/// What the bridge has written to a socket.
#[derive(Clone, Default)]
struct Heard(Arc<Mutex<Vec<u8>>>);

impl Heard {
    fn has(&self, text: &str) -> bool {
        String::from_utf8_lossy(&self.0.lock().unwrap()).contains(text)
    }
}

impl AsyncWrite for Heard {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut Context,
        bytes: &[u8],
    ) -> Poll<std::io::Result<usize>> {
        self.0.lock().unwrap().extend(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<std::io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<std::io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

fn server(said: Vec<u8>) -> (impl Socket, Heard) {
    let heard = Heard::default();
    (tokio::io::join(Cursor::new(said), heard.clone()), heard)
}

fn account(jid: &str) -> Account {
    Account::new(jid.parse().unwrap(), PASSWORD.to_owned().into())
}

/// Nothing of the login is sent before TLS.
async fn starttls(said: &[u8]) {
    let (socket, heard) = server(said.into());
    let _ = login::ask_for_tls(socket, &account("me@test/r")).await;
    assert!(!heard.has("<auth"));
}

async fn as_component(said: &[u8]) {
    let (account, (socket, heard)) = (account("bridge.test"), server(said.into()));
    let mut wire = Wire::new(Box::new(socket), Framer::before_header());
    if component::handshake(&mut wire, &account).await.is_ok() {
        let (link, mut queue) = Link::with_queue(account);
        let ended = Session::new(&link).run(&mut wire, &mut queue).await;
        ended.unwrap_err();
    }
    assert!(!heard.has(PASSWORD) || String::from_utf8_lossy(said).contains(PASSWORD));
}

/// No input can prove that it knows the password, so only PLAIN gets in. What is sent again after
/// a resumption is the end of what was sent before, in order.
async fn as_client(connections: impl Iterator<Item = &[u8]>) {
    let account = account("me@test/r");
    let (link, mut queue) = Link::with_queue(account.clone());
    let (mut session, mut sent) = (Session::new(&link), Vec::new());
    for said in connections {
        let Some((socket, heard)) = with_base64(said).map(server) else {
            return;
        };
        let Ok((mut wire, _)) = login::negotiate(socket, Some(vec![0; 32]), &account).await else {
            continue;
        };
        assert!(!heard.has("SCRAM-SHA") && heard.has("PLAIN"));
        let resumed = match &mut session.acks {
            Some(acks) => acks.resume(&mut wire).await,
            None => Ok(None),
        };
        let mut due = match resumed {
            Ok(Some(unacked)) => Vec::from(unacked),
            Ok(None) if login::bind(&mut wire, &account.jid).await.is_ok() => {
                (session, sent) = (Session::new(&link), Vec::new());
                session.acks = Some(Acks::default());
                Vec::new()
            }
            _ => continue,
        };
        let again: Vec<_> = due.iter().map(|it| it.bytes.clone()).collect();
        let is_numbered = |it: &&bytes::Bytes| it.starts_with(b"<presence id");
        let again: Vec<_> = again.iter().filter(is_numbered).cloned().collect();
        assert!(sent.ends_with(&again), "{again:?} after {sent:?}");
        for _ in 0..STANZAS_A_CONNECTION {
            let bytes = bytes::Bytes::from(format!("<presence id='{}'/>", sent.len()));
            sent.push(bytes.clone());
            let deadline = None;
            due.push(Outgoing { bytes, deadline });
        }
        for stanza in due {
            session.send(stanza, &mut wire).unwrap();
        }
        session.run(&mut wire, &mut queue).await.unwrap_err();
    }
}

/// Encodes what stands between backticks, where mutation could not reach it in base64. `None` if
/// the input asks for a key derivation that is allowed, but slow.
fn with_base64(said: &[u8]) -> Option<Vec<u8>> {
    let mut encoded = Vec::new();
    for (index, part) in said.split(|byte| *byte == b'`').enumerate() {
        match index % 2 {
            0 => encoded.extend(part),
            _ => encoded.extend(BASE64_STANDARD.encode(part).bytes()),
        }
    }
    let texts = encoded.split(|byte| b"<>".contains(byte));
    let mut challenges = texts.filter_map(|text| BASE64_STANDARD.decode(text).ok());
    let is_slow = |challenge: Vec<u8>| {
        let text = String::from_utf8_lossy(&challenge);
        let mut counts = text.split(',').filter_map(|it| it.strip_prefix("i="));
        counts.any(|count| count.parse().is_ok_and(|count: u32| count > 64))
            && login::check_effort(&challenge).is_ok()
    };
    (!challenges.any(is_slow)).then_some(encoded)
}

/// A file goes over HTTPS or stays on this machine, with no header but the three of XEP-0363.
fn slot(said: &[u8]) {
    let read = xml::decode(said).and_then(|it| upload::read_slot(&it.element, None));
    let Some((server, get)) = read else { return };
    for url in [server.url.join("").unwrap(), get] {
        let host = url.host_str().unwrap();
        let is_local = host.starts_with("127.") || host == "[::1]" || host.ends_with("localhost");
        assert!(url.scheme() == "https" || is_local, "{url}");
    }
    for name in server.headers.0.keys() {
        assert!(["authorization", "cookie", "expires"].contains(&name.as_str()));
    }
}
