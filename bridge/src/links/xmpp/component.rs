//! A component's login (XEP-0114).
//!
//! tokio-xmpp takes a header without `version`, which is what servers send here, only under a
//! feature that breaks its client mode.

use anyhow::{Context, anyhow, ensure};
use xmpp_parsers::component::Handshake;
use xmpp_parsers::ns;

use super::dial::{self, Endpoint};
use super::framer::Framer;
use super::settings::Account;
use super::wire::{Socket, StreamEnded, Wire};

pub async fn authenticate(endpoint: &Endpoint, account: &Account) -> anyhow::Result<Wire> {
    let socket = endpoint.connect().await?;
    let socket: Box<dyn Socket> = if endpoint.direct_tls {
        Box::new(dial::secure(socket, endpoint, account).await?)
    } else {
        Box::new(socket)
    };
    let mut wire = Wire::new(socket, Framer::before_header());
    let domain = &account.jid;
    handshake(&mut wire, account).await.map_err(|error| {
        match error
            .downcast_ref::<StreamEnded>()
            .map(|ended| ended.condition.as_str())
        {
            Some("not-authorized") => anyhow!("wrong secret for the component {domain}"),
            Some("host-unknown") => anyhow!("the server has no component {domain} on this port"),
            Some("conflict") => error.context(format!("another program is connected as {domain}")),
            _ => error,
        }
    })?;
    Ok(wire)
}

async fn handshake(wire: &mut Wire, account: &Account) -> anyhow::Result<()> {
    let domain = minidom::element::escape(account.jid.as_str().as_bytes());
    let header = format!(
        "<?xml version='1.0'?><stream:stream xmlns='{}' xmlns:stream='{}' to='{}'>",
        ns::COMPONENT_ACCEPT,
        ns::STREAM,
        String::from_utf8_lossy(&domain),
    );
    wire.writer.push(header.as_bytes());
    wire.writer.finish().await?;
    let header = wire.element().await?;
    let id = header.attr("id").unwrap_or_default().to_owned();
    let proof = Handshake::from_stream_id_and_password(id, account.password.expose());
    let answer = wire.exchange(proof).await.context("the handshake failed")?;
    ensure!(
        answer.name() == "handshake",
        "this is not the server's port for components"
    );
    Ok(())
}
