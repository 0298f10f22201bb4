//! The conversation with a mail server.
//!
//! lettre speaks the protocol, but the TLS is ours, so that `ca_file` means here what it means elsewhere.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use anyhow::{Context as _, ensure};
use lettre::message::Message;
use lettre::transport::smtp::authentication::{Credentials, Mechanism};
use lettre::transport::smtp::client::{AsyncSmtpConnection, AsyncTokioStream};
use lettre::transport::smtp::commands::{Data, Mail, Rcpt, Starttls};
use lettre::transport::smtp::extension::{ClientId, MailBodyParameter, MailParameter};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::{Security, Settings};
use crate::faces::notify::Failure;
use crate::links::tls;

/// The replies to a message's content that turn it down for good.
const CONTENT_REFUSED: [u16; 2] = [552, 554];

/// Step by step, as the same codes in reply to an address say "relay access denied" or "mailbox
/// full", which can be mended and must cost no event.
pub(super) async fn hand_over(
    connection: &mut AsyncSmtpConnection,
    message: &Message,
) -> Result<(), Failure> {
    let (envelope, content) = (message.envelope(), message.formatted());
    // Of a message, only the addresses are not encoded as ASCII.
    let options = if content.is_ascii() {
        Vec::new()
    } else {
        vec![
            MailParameter::SmtpUtfEight,
            MailParameter::Body(MailBodyParameter::EightBitMime),
        ]
    };
    let address = async {
        connection
            .command(Mail::new(envelope.from().cloned(), options))
            .await?;
        for to in envelope.to() {
            connection
                .command(Rcpt::new(to.clone(), Vec::new()))
                .await?;
        }
        connection.command(Data).await
    };
    address.await.map_err(Failure::passing)?;
    let taken = connection.message(&content).await;
    taken.map(drop).map_err(|error| Failure {
        permanent: error
            .status()
            .is_some_and(|code| CONTENT_REFUSED.contains(&code.into())),
        ..Failure::passing(error)
    })
}

impl Settings {
    /// Connects and logs in.
    pub(super) async fn open(&self) -> anyhow::Result<AsyncSmtpConnection> {
        self.connect().await.map_err(|error| {
            let cause = tls::explain(error.as_ref()).unwrap_or_else(|| error.to_string());
            anyhow::anyhow!("{}: {cause}", self.server())
        })
    }

    async fn connect(&self) -> anyhow::Result<AsyncSmtpConnection> {
        let hello = ClientId::Domain(self.from.email.domain().to_owned());
        let mut socket = TcpStream::connect((self.host.as_str(), self.port)).await?;
        let mut greeting: &[u8] = &[];
        match self.security {
            Security::None => {
                return Ok(
                    AsyncSmtpConnection::connect_with_transport(Box::new(socket), &hello).await?,
                );
            }
            Security::Direct => {}
            Security::Starttls => {
                let plain = socket.into_std()?;
                let mut first = AsyncSmtpConnection::connect_with_transport(
                    Box::new(TcpStream::from_std(plain.try_clone()?)?),
                    &hello,
                )
                .await?;
                ensure!(
                    first.can_starttls(),
                    "the server offers no STARTTLS; for a relay on a trusted network set `tls: none`"
                );
                first.command(Starttls).await?;
                socket = TcpStream::from_std(plain)?;
                // A server does not greet again, but lettre's new connection waits for that.
                greeting = b"220 ready\r\n";
            }
        }
        let name = self
            .host
            .clone()
            .try_into()
            .context("the server's name cannot be in a certificate")?;
        let stream = TlsConnector::from(Arc::new(self.tls_config()?))
            .connect(name, socket)
            .await?;
        let mut connection = AsyncSmtpConnection::connect_with_transport(
            Box::new(Secured { greeting, stream }),
            &hello,
        )
        .await?;
        if let Some((username, password)) = &self.login {
            let credentials = Credentials::new(username.clone(), password.expose().to_owned());
            connection
                .auth(&[Mechanism::Plain, Mechanism::Login], &credentials)
                .await?;
        }
        Ok(connection)
    }
}

/// A TLS stream from which `greeting` is read first.
#[derive(Debug)]
struct Secured {
    greeting: &'static [u8],
    stream: TlsStream<TcpStream>,
}

impl AsyncTokioStream for Secured {
    fn peer_addr(&self) -> io::Result<SocketAddr> {
        self.stream.get_ref().0.peer_addr()
    }
}

impl AsyncRead for Secured {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.greeting.is_empty() {
            Pin::new(&mut self.stream).poll_read(context, buffer)
        } else {
            Pin::new(&mut self.greeting).poll_read(context, buffer)
        }
    }
}

impl AsyncWrite for Secured {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
