//! A client's login: TLS, SASL, and then a resumed or a new session.

use std::collections::BTreeSet;
use std::io;

use anyhow::{Context, anyhow, bail, ensure};
use futures_util::{SinkExt, StreamExt};
use minidom::Element;
use sasl::client::Mechanism;
use sasl::client::mechanisms::{Plain, Scram};
use sasl::common::scram::{Sha1, Sha256};
use sasl::common::{ChannelBinding, parse_frame};
use tokio::io::{AsyncBufRead, AsyncWrite, BufReader};
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;
use tokio_xmpp::xmlstream::{
    StreamHeader, Timeouts, XmppStream, XmppStreamElement, initiate_stream,
};
use xmpp_parsers::bind::{BindQuery, BindResponse};
use xmpp_parsers::iq::Iq;
use xmpp_parsers::jid::Jid;
use xmpp_parsers::sasl::{self as nonzas, DefinedCondition};
use xmpp_parsers::stream_features::StreamFeatures;
use xmpp_parsers::{ns, sasl_cb, starttls};

use super::dial::{self, Endpoint};
use super::framer::Framer;
use super::settings::Account;
use super::stanza::{describe_error, error_in};
use super::wire::{Socket, Wire};

/// More rounds of SCRAM's key derivation would outlast the login, on a thread that cannot be stopped.
const MAX_ITERATIONS: u32 = 10_000_000;

/// Logs in. Other entities' stanzas may follow from here on, so tokio-xmpp's stream, which one
/// long attribute would end, gives way to a [`Wire`].
pub async fn authenticate(
    endpoint: &Endpoint,
    account: &Account,
) -> anyhow::Result<(Wire, StreamFeatures)> {
    let mut socket = endpoint.connect().await?;
    if !endpoint.direct_tls {
        socket = ask_for_tls(socket, account).await?;
    }
    let socket = dial::secure(socket, endpoint, account).await?;
    let exporter = exporter(&socket);
    negotiate(socket, exporter, account).await
}

async fn negotiate(
    socket: impl Socket + 'static,
    exporter: Option<Vec<u8>>,
    account: &Account,
) -> anyhow::Result<(Wire, StreamFeatures)> {
    let (features, mut stream) = open(BufReader::new(socket), account).await?;
    log_in(&mut stream, &features, exporter, account).await?;
    let restarted = stream.initiate_reset().send_header(header(account)).await?;
    let (features, stream): (_, XmppStream<_>) = restarted.recv_features().await?;
    Ok((
        Wire::new(Box::new(stream.into_inner()), Framer::after_header()),
        features,
    ))
}

/// Asks for our resource, and returns the address that the server gave.
pub async fn bind(wire: &mut Wire, wanted: &Jid) -> anyhow::Result<Jid> {
    let resource = wanted.resource().map(ToString::to_string);
    let mut answer = wire
        .exchange(Iq::from_set("bind", BindQuery::new(resource)))
        .await?;
    match answer
        .remove_child("bind", ns::BIND)
        .map(BindResponse::try_from)
    {
        Some(Ok(bound)) => Ok(bound.into()),
        _ => bail!(
            "the server refused the resource: {}",
            describe_error(&error_in(&answer))
        ),
    }
}

fn header(account: &Account) -> StreamHeader<'_> {
    StreamHeader {
        to: Some(account.jid.domain().as_str().into()),
        ..StreamHeader::default()
    }
}

async fn open<Io: AsyncBufRead + AsyncWrite + Unpin>(
    io: Io,
    account: &Account,
) -> anyhow::Result<(StreamFeatures, XmppStream<Io>)> {
    let opened = initiate_stream(io, ns::JABBER_CLIENT, header(account), Timeouts::tight())
        .await
        .context("no XMPP client stream on this port (for a TLS port, set `tls: direct`)")?;
    (opened.recv_features().await).map_err(|error| {
        anyhow!(
            "the server refused the domain {}: {error}",
            account.jid.domain()
        )
    })
}

async fn exchange<Io: AsyncBufRead + AsyncWrite + Unpin>(
    stream: &mut XmppStream<Io>,
    element: impl Into<Element>,
) -> anyhow::Result<XmppStreamElement> {
    stream.send(&element.into()).await?;
    let next = stream
        .next()
        .await
        .ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?;
    match next?.into_read_error()? {
        XmppStreamElement::StreamError(error) => bail!("the server ended the stream: {error}"),
        element => Ok(element),
    }
}

async fn ask_for_tls<S: Socket>(socket: S, account: &Account) -> anyhow::Result<S> {
    let (features, mut stream) = open(BufReader::new(socket), account).await?;
    ensure!(
        features.can_starttls(),
        "the server offers no TLS, and the password is never sent without it"
    );
    match exchange(&mut stream, starttls::Request).await? {
        // Whatever was buffered came unprotected, and goes with the buffer.
        XmppStreamElement::Starttls(starttls::Nonza::Proceed(_)) => {
            Ok(stream.into_inner().into_inner())
        }
        _ => bail!("the server would not start TLS"),
    }
}

/// The channel binding of RFC 9266, which is only safe with TLS 1.3.
fn exporter(socket: &TlsStream<TcpStream>) -> Option<Vec<u8>> {
    let (_, connection) = socket.get_ref();
    if connection.protocol_version() != Some(rustls::ProtocolVersion::TLSv1_3) {
        return None;
    }
    (connection.export_keying_material(vec![0; 32], b"EXPORTER-Channel-Binding", None)).ok()
}

async fn log_in<Io: AsyncBufRead + AsyncWrite + Unpin>(
    stream: &mut XmppStream<Io>,
    features: &StreamFeatures,
    exporter: Option<Vec<u8>>,
    account: &Account,
) -> anyhow::Result<()> {
    let offered = &features.sasl_mechanisms;
    let binding = binding(features, exporter);
    let guessed = matches!(binding, ChannelBinding::TlsExporter(_)) && features.sasl_cb.is_none();
    let mut outcome = attempt(stream, mechanism(offered, binding, account)?).await?;
    if outcome.is_err() && guessed {
        // Servers that do not list their binding types (XEP-0440) may know only older ones.
        outcome = attempt(stream, mechanism(offered, ChannelBinding::None, account)?).await?;
    }
    let user = account.jid.to_bare();
    outcome.map_err(|condition| match condition {
        DefinedCondition::NotAuthorized => anyhow!("wrong password for {user}, or no such account"),
        DefinedCondition::AccountDisabled => anyhow!("the account {user} is disabled"),
        DefinedCondition::CredentialsExpired => anyhow!("the password of {user} has expired"),
        other => anyhow!(
            "the server refused the login of {user}: {}",
            Element::from(other).name()
        ),
    })
}

fn binding(features: &StreamFeatures, exporter: Option<Vec<u8>>) -> ChannelBinding {
    let offered = &features.sasl_mechanisms;
    let usable = (offered.contains("SCRAM-SHA-256-PLUS") || offered.contains("SCRAM-SHA-1-PLUS"))
        && (features.sasl_cb.as_ref())
            .is_none_or(|listed| listed.types.contains(&sasl_cb::Type::TlsExporter));
    match exporter {
        Some(data) if usable => ChannelBinding::TlsExporter(data),
        // Saying that we could have bound lets the server notice a stripped offer.
        Some(_) if !offered.iter().any(|name| name.ends_with("-PLUS")) => {
            ChannelBinding::Unsupported
        }
        _ => ChannelBinding::None,
    }
}

/// The best of what is offered: SCRAM before PLAIN, and never ANONYMOUS.
fn mechanism(
    offered: &BTreeSet<String>,
    binding: ChannelBinding,
    account: &Account,
) -> anyhow::Result<Box<dyn Mechanism + Send>> {
    let user = account
        .jid
        .node()
        .context("a client's JID needs a user name")?
        .as_str();
    let password = account.password.expose();
    let prepared = stringprep::saslprep(password).unwrap_or(password.into());
    let escaped = user.replace('=', "=3D").replace(',', "=2C");
    let no_nonce = |error| anyhow!("no random numbers for the login: {error:?}");
    let candidates: [Box<dyn Mechanism + Send>; 3] = [
        Box::new(Scram::<Sha256>::new(&escaped, &*prepared, binding.clone()).map_err(no_nonce)?),
        Box::new(Scram::<Sha1>::new(&escaped, &*prepared, binding).map_err(no_nonce)?),
        Box::new(Plain::new(user, password)),
    ];
    (candidates.into_iter())
        .find(|candidate| offered.contains(candidate.name()))
        .with_context(|| format!("the server offers no login by SCRAM or PLAIN, only {offered:?}"))
}

async fn attempt<Io: AsyncBufRead + AsyncWrite + Unpin>(
    stream: &mut XmppStream<Io>,
    mut mechanism: Box<dyn Mechanism + Send>,
) -> anyhow::Result<Result<(), DefinedCondition>> {
    tracing::debug!(
        mechanism = mechanism.name(),
        "logging in to the XMPP server"
    );
    let mut next = Element::from(nonzas::Auth {
        mechanism: mechanism.name().parse()?,
        data: mechanism.initial(),
    });
    let (mut responded, mut proof) = (false, None);
    loop {
        let XmppStreamElement::Sasl(answer) = exchange(stream, next).await? else {
            bail!("the server broke off the login");
        };
        let data = match answer {
            // Some servers send their proof as a last challenge.
            nonzas::Nonza::Challenge(challenge) if responded => {
                proof = Some(challenge.data);
                Vec::new()
            }
            nonzas::Nonza::Challenge(challenge) => {
                responded = true;
                check_effort(&challenge.data)?;
                // Key derivation is slow on purpose.
                let derive = move || (mechanism.response(&challenge.data), mechanism);
                let response;
                (response, mechanism) = tokio::task::spawn_blocking(derive).await?;
                response?
            }
            nonzas::Nonza::Success(success) => {
                (mechanism.success(&proof.unwrap_or(success.data)))
                    .context("the server did not prove that it knows the password")?;
                return Ok(Ok(()));
            }
            nonzas::Nonza::Failure(failure) => return Ok(Err(failure.defined_condition)),
            _ => bail!("the server broke off the login"),
        };
        next = nonzas::Response { data }.into();
    }
}

fn check_effort(challenge: &[u8]) -> anyhow::Result<()> {
    let frame = parse_frame(challenge).unwrap_or_default();
    match frame.get("i").map(|count| count.parse::<u32>()) {
        Some(Ok(count)) if count > MAX_ITERATIONS => {
            bail!("the server asks for {count} SCRAM iterations, and the limit is {MAX_ITERATIONS}")
        }
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use base64::prelude::*;

    use super::*;

    #[tokio::test]
    async fn a_key_derivation_that_would_take_hours_is_not_begun() {
        let server = format!(
            "<stream:stream xmlns='jabber:client' xmlns:stream='{}' version='1.0'><stream:features>\
             <mechanisms xmlns='{sasl}'><mechanism>SCRAM-SHA-1</mechanism></mechanisms>\
             </stream:features><challenge xmlns='{sasl}'>{}</challenge>",
            ns::STREAM,
            BASE64_STANDARD.encode("r=nonce,s=c2FsdA==,i=4294967295"),
            sasl = ns::SASL,
        );
        let socket = tokio::io::join(io::Cursor::new(server), tokio::io::sink());
        let account = Account::new("me@a.test".parse().unwrap(), "pencil".to_owned().into());
        let error = negotiate(socket, None, &account).await.err().unwrap();
        assert!(error.to_string().contains("4294967295 SCRAM"), "{error}");
    }
}
