//! An open stream: frames in, bytes out.

use std::io;

use anyhow::{Context, anyhow, bail};
use bytes::BytesMut;
use minidom::Element;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadHalf, WriteHalf};
use xmpp_parsers::ns;

use super::framer::{Frame, Framer};
use super::xml;

const READ_BYTES: usize = 16 * 1024;

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

pub struct Wire {
    pub reader: Reader,
    pub writer: Writer,
}

pub struct Reader {
    socket: ReadHalf<Box<dyn Socket>>,
    framer: Framer,
    buffer: Vec<u8>,
    consumed: usize,
}

pub struct Writer {
    socket: WriteHalf<Box<dyn Socket>>,
    buffer: BytesMut,
    unflushed: bool,
}

/// The server ended the stream, and said why.
#[derive(Debug, thiserror::Error)]
#[error("the server ended the stream: {condition}{}", text.as_ref().map(|text| format!(" ({text})")).unwrap_or_default())]
pub struct StreamEnded {
    pub condition: String,
    text: Option<String>,
}

impl StreamEnded {
    /// Fails if `element` is a stream error.
    pub fn check(element: &Element) -> Result<(), Self> {
        if !element.is("error", ns::STREAM) {
            return Ok(());
        }
        let condition = element.children().find(|child| child.name() != "text");
        Err(Self {
            condition: condition.map_or("no reason", Element::name).to_owned(),
            text: element
                .get_child("text", ns::XMPP_STREAMS)
                .map(Element::text),
        })
    }
}

impl Wire {
    pub fn new(socket: Box<dyn Socket>, framer: Framer) -> Self {
        let (read, write) = tokio::io::split(socket);
        Self {
            reader: Reader {
                socket: read,
                framer,
                buffer: Vec::with_capacity(READ_BYTES),
                consumed: 0,
            },
            writer: Writer {
                socket: write,
                buffer: BytesMut::new(),
                unflushed: false,
            },
        }
    }

    /// One step of a negotiation: sends an element and reads the next.
    pub async fn exchange(&mut self, element: impl Into<Element>) -> anyhow::Result<Element> {
        self.writer.push(&xml::encode(&element.into())?);
        self.writer.finish().await?;
        self.element().await
    }

    /// The next element of a negotiation, or the stream's header.
    pub async fn element(&mut self) -> anyhow::Result<Element> {
        let decoded = loop {
            match self.reader.frame() {
                None => self.reader.fill().await?,
                Some(Frame::Header(bytes)) => break xml::decode_head(&bytes, None),
                Some(Frame::Element(bytes)) => break xml::decode(&bytes),
                Some(Frame::Oversized(_)) => break None,
                Some(Frame::Footer) => bail!("the server ended the stream"),
            }
        };
        let element = decoded
            .context("the server does not speak XMPP on this port")?
            .element;
        StreamEnded::check(&element)?;
        Ok(element)
    }
}

impl Reader {
    /// The next whole frame among the bytes read so far.
    pub fn frame(&mut self) -> Option<Frame> {
        let mut rest = &self.buffer[self.consumed..];
        let frame = self.framer.next(&mut rest);
        self.consumed = self.buffer.len() - rest.len();
        frame
    }

    /// Waits for more bytes. Safe to cancel.
    pub async fn fill(&mut self) -> anyhow::Result<()> {
        self.buffer.drain(..self.consumed);
        self.consumed = 0;
        match self.socket.read_buf(&mut self.buffer).await {
            Ok(1..) => Ok(()),
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => Err(error.into()),
            _ => Err(anyhow!("the server closed the connection")),
        }
    }
}

impl Writer {
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
        self.unflushed = true;
    }

    pub fn waiting_bytes(&self) -> usize {
        self.buffer.len()
    }

    pub fn has_work(&self) -> bool {
        self.unflushed
    }

    /// Writes all that was pushed. Safe to cancel.
    pub async fn finish(&mut self) -> io::Result<()> {
        self.socket.write_all_buf(&mut self.buffer).await?;
        self.socket.flush().await?;
        self.unflushed = false;
        Ok(())
    }
}
