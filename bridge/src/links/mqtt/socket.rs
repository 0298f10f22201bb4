//! A buffered connection to a broker, and the handshake that opens it.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::BytesMut;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;
use tokio_util::io::{poll_read_buf, poll_write_buf};

use super::Settings;
use super::wire::{Decoder, Hello, Incoming, Outgoing, Refusal, Terms, Version, WireError};
use crate::links::tls;

/// How much is read before it is handled.
const READ_BYTES: usize = 32 * 1024;

/// Why a connection ended, or never began.
#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    #[error("{}", tls::explain(.0).unwrap_or_else(|| .0.to_string()))]
    Io(#[from] io::Error),
    #[error(transparent)]
    Tls(#[from] tls::FileError),
    #[error("the broker closed the connection")]
    Closed,
    #[error("the peer closed the connection without a word: does this port want mqtts://?")]
    Unwelcome,
    #[error("the broker closed the connection: {0}")]
    Dismissed(String),
    #[error("the broker does not answer")]
    Silent,
    #[error("the broker does not speak this version of MQTT")]
    Version,
    #[error("the broker refused the user name or password")]
    Login,
    #[error("the broker refused the connection: {0}")]
    Refused(String),
    #[error("the peer does not speak MQTT: {0}")]
    Wire(#[from] WireError),
}

pub enum Progress {
    /// Bytes came. `dry` says that no more are waiting.
    Read { dry: bool },
    /// All output has left.
    Written,
}

pub struct Socket {
    stream: Either<TcpStream, Box<TlsStream<TcpStream>>>,
    pub version: Version,
    decoder: Decoder,
    input: BytesMut,
    output: BytesMut,
    unflushed: bool,
    /// After a write, Linux delays its TCP acknowledgements in the hope of another.
    delaying: bool,
}

impl Socket {
    /// Connects and logs in.
    pub async fn open(
        settings: &Settings,
        version: Version,
        hello: &Hello<'_>,
    ) -> Result<(Self, Terms), LinkError> {
        let mut socket = Self {
            stream: connect(settings).await?,
            version,
            decoder: Decoder::new(version),
            input: BytesMut::new(),
            output: BytesMut::new(),
            unflushed: false,
            delaying: false,
        };
        socket.send(Outgoing::Hello(hello))?;
        loop {
            match socket.receive()? {
                Some(Incoming::Welcome(Ok(terms))) => return Ok((socket, terms)),
                Some(Incoming::Welcome(Err(refusal))) => {
                    return Err(match refusal {
                        Refusal::Version => LinkError::Version,
                        Refusal::Login => LinkError::Login,
                        Refusal::Other(reason) => LinkError::Refused(reason),
                    });
                }
                Some(_) => return Err(WireError::Unexpected.into()),
                None => match socket.exchange(true).await {
                    Err(LinkError::Closed) if !settings.url.tls => {
                        return Err(LinkError::Unwelcome);
                    }
                    Err(error) => return Err(error),
                    Ok(_) => {}
                },
            }
        }
    }

    /// Queues a packet for [`Self::exchange`].
    pub fn send(&mut self, packet: Outgoing<'_>) -> Result<(), WireError> {
        packet.encode(self.version, &mut self.output).map(drop)
    }

    pub fn unsent_bytes(&self) -> usize {
        self.output.len()
    }

    /// The next packet among those that [`Self::exchange`] has read.
    pub fn receive(&mut self) -> Result<Option<Incoming>, WireError> {
        let before = self.input.len();
        let packet = self.decoder.decode(&mut self.input)?;
        if before - self.input.len() > 4 * READ_BYTES {
            // Lets go of the memory that a large message took.
            self.input = BytesMut::from(&self.input[..]);
        }
        Ok(packet)
    }

    /// Writes what is queued, and reads if asked to. Safe to cancel.
    pub async fn exchange(&mut self, read: bool) -> Result<Progress, LinkError> {
        let progress = poll_fn(|context| {
            if (self.unflushed || !self.output.is_empty()) && self.poll_write(context)?.is_ready() {
                return Poll::Ready(Ok(Progress::Written));
            }
            if read {
                self.poll_read(context)
            } else {
                Poll::Pending
            }
        });
        progress.await.map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof
            | io::ErrorKind::ConnectionReset
            | io::ErrorKind::BrokenPipe => LinkError::Closed,
            _ => error.into(),
        })
    }

    fn poll_write(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.unflushed = true;
        self.delaying = true;
        while !self.output.is_empty() {
            let stream = Pin::new(&mut self.stream);
            if ready!(poll_write_buf(stream, context, &mut self.output))? == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
        }
        ready!(Pin::new(&mut self.stream).poll_flush(context))?;
        self.unflushed = false;
        Poll::Ready(Ok(()))
    }

    fn poll_read(&mut self, context: &mut Context<'_>) -> Poll<io::Result<Progress>> {
        self.input.reserve(READ_BYTES);
        let mut total = 0;
        while total < READ_BYTES {
            match poll_read_buf(Pin::new(&mut self.stream), context, &mut self.input) {
                Poll::Ready(Ok(count @ 1..)) => total += count,
                // An end or an error shows again, once what came before it has been handled.
                _ if total > 0 => break,
                Poll::Ready(Ok(_)) => return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into())),
                Poll::Ready(Err(error)) => return Poll::Ready(Err(error)),
                Poll::Pending => return Poll::Pending,
            }
        }
        // Mosquitto leaves Nagle's algorithm on, so it would hold its next packet for 40 ms.
        if std::mem::take(&mut self.delaying) {
            #[cfg(target_os = "linux")]
            self.tcp().set_quickack(true)?;
        }
        let dry = total < READ_BYTES;
        Poll::Ready(Ok(Progress::Read { dry }))
    }

    /// Sends what is queued, then waits for the broker to close, so that it reads all of it.
    pub async fn close(&mut self) -> Result<(), LinkError> {
        poll_fn(|context| self.poll_write(context)).await?;
        self.stream.shutdown().await?;
        tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await?;
        Ok(())
    }

    /// Makes the kernel discard what it has not delivered, rather than go on trying.
    pub fn abort(self) {
        if let Err(error) = self.tcp().set_zero_linger() {
            tracing::debug!(%error, "cannot reset the connection");
        }
    }

    fn tcp(&self) -> &TcpStream {
        match &self.stream {
            Either::Left(tcp) => tcp,
            Either::Right(tls) => tls.get_ref().0,
        }
    }
}

async fn connect(
    settings: &Settings,
) -> Result<Either<TcpStream, Box<TlsStream<TcpStream>>>, LinkError> {
    let url = &settings.url;
    let tcp = TcpStream::connect((url.host.as_str(), url.port)).await?;
    tcp.set_nodelay(true)?;
    if !url.tls {
        return Ok(Either::Left(tcp));
    }
    let connector = TlsConnector::from(Arc::new(tls::client_config(settings.tls_files())?));
    let name = ServerName::try_from(url.host.clone()).map_err(io::Error::other)?;
    Ok(Either::Right(Box::new(connector.connect(name, tcp).await?)))
}
