//! E-mail by SMTP.
//!
//! lettre speaks the protocol, but the TLS is ours, so that `ca_file` means here what it means elsewhere.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use anyhow::{Context as _, ensure};
use lettre::message::header::ContentType;
use lettre::message::{Mailbox, Message};
use lettre::transport::smtp::authentication::{Credentials, Mechanism};
use lettre::transport::smtp::client::{AsyncSmtpConnection, AsyncTokioStream};
use lettre::transport::smtp::commands::Starttls;
use lettre::transport::smtp::extension::ClientId;
use serde::Deserialize;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use url::{Host, Url};

use super::{Failure, Letter};
use crate::config::{ConfigPath, Secret};
use crate::links::tls;

const TIMEOUT: Duration = Duration::from_secs(60);
const MAX_SUBJECT_CHARS: usize = 160;
/// The replies that turn down this message, and not us or the recipient.
const CONTENT_REFUSED: [u16; 2] = [552, 554];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    server: String,
    tls: Option<Security>,
    ca_file: Option<ConfigPath>,
    username: Option<String>,
    password: Option<Secret>,
    from: String,
    to: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Security {
    Starttls,
    Direct,
    None,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Written")]
pub struct Settings {
    host: String,
    port: u16,
    security: Security,
    ca_file: Option<ConfigPath>,
    login: Option<(String, Secret)>,
    from: Mailbox,
    to: Vec<Mailbox>,
}

impl TryFrom<Written> for Settings {
    type Error = String;

    fn try_from(written: Written) -> Result<Self, String> {
        let url = Url::parse(&format!("smtp://{}", written.server)).ok();
        let url = url.filter(|url| url.path().is_empty() && !written.server.contains('@'));
        let host = match url.as_ref().and_then(Url::host) {
            Some(Host::Ipv6(address)) => address.to_string(),
            Some(host) => host.to_string(),
            None => {
                return Err(
                    "`server` is a host and perhaps a port, such as mail.example.org:587".into(),
                );
            }
        };
        let port = url.and_then(|url| url.port());
        let security = written.tls.unwrap_or(if port == Some(465) {
            Security::Direct
        } else {
            Security::Starttls
        });
        let login = match (written.username, written.password) {
            (None, None) => None,
            _ if security == Security::None => {
                return Err("a password is never sent with `tls: none`".into());
            }
            (Some(username), Some(password)) => Some((username, password)),
            _ => return Err("give both `username` and `password`".into()),
        };
        if written.to.is_empty() {
            return Err("`to` is empty".into());
        }
        let mailbox = |text: &String| {
            text.parse()
                .map_err(|_| format!("{text:?} is no e-mail address"))
        };
        Ok(Self {
            host,
            port: port.unwrap_or(match security {
                Security::Starttls => 587,
                Security::Direct => 465,
                Security::None => 25,
            }),
            security,
            ca_file: written.ca_file,
            login,
            from: mailbox(&written.from)?,
            to: written.to.iter().map(mailbox).collect::<Result<_, _>>()?,
        })
    }
}

impl Settings {
    pub(super) fn recipients(&self) -> String {
        self.to
            .iter()
            .map(|mailbox| mailbox.email.to_string())
            .collect::<Vec<_>>()
            .join(",")
    }

    pub(super) fn check(&self) -> Result<(), tls::FileError> {
        match self.security {
            Security::None => Ok(()),
            _ => self.tls_config().map(drop),
        }
    }

    fn tls_config(&self) -> Result<rustls::ClientConfig, tls::FileError> {
        tls::client_config(tls::Files {
            ca_file: self.ca_file.as_deref(),
            ..tls::Files::default()
        })
    }

    pub(super) async fn send(&self, letter: &Letter) -> Result<(), Failure> {
        let message = self.compose(letter).map_err(Failure::passing)?;
        let exchange = async {
            let mut connection = self.open().await.map_err(Failure::passing)?;
            connection
                .send(message.envelope(), &message.formatted())
                .await
                .map_err(|error| {
                    let permanent = error
                        .status()
                        .is_some_and(|code| CONTENT_REFUSED.contains(&code.into()));
                    Failure {
                        permanent,
                        ..Failure::passing(error)
                    }
                })?;
            Ok(connection)
        };
        let mut connection = tokio::time::timeout(TIMEOUT, exchange)
            .await
            .map_err(|_| Failure::passing("the mail server did not answer in time"))??;
        // The message is taken, whatever becomes of the goodbye.
        _ = tokio::time::timeout(Duration::from_secs(2), connection.quit()).await;
        Ok(())
    }

    /// Connects and logs in, and sends no mail.
    pub async fn probe(&self) -> anyhow::Result<()> {
        let exchange = async { Ok(self.open().await?.quit().await.map(drop)?) };
        tokio::time::timeout(TIMEOUT, exchange)
            .await
            .context("the mail server did not answer in time")?
    }

    pub fn server(&self) -> String {
        format!("{}:{}", self.host, self.port)
    }

    async fn open(&self) -> anyhow::Result<AsyncSmtpConnection> {
        self.connect().await.map_err(|error| {
            let cause = tls::explain(error.as_ref()).unwrap_or_else(|| error.to_string());
            anyhow::anyhow!("{}: {cause}", self.server())
        })
    }

    fn compose(&self, letter: &Letter) -> Result<Message, lettre::error::Error> {
        let builder = Message::builder()
            .from(self.from.clone())
            .subject(
                letter
                    .title
                    .chars()
                    .take(MAX_SUBJECT_CHARS)
                    .collect::<String>(),
            )
            .message_id(Some(format!(
                "<{}@{}>",
                letter.id,
                self.from.email.domain()
            )))
            .header(ContentType::TEXT_PLAIN);
        let builder = self
            .to
            .iter()
            .cloned()
            .fold(builder, |builder, mailbox| builder.to(mailbox));
        builder.body(format!("{}\n\n{}\n", letter.text, letter.time))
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
