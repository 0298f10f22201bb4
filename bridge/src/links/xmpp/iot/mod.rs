//! A client for the IoT protocols, which remotes, the command line and the demo share.

mod browse;
mod control;
mod locate;
mod read;

use std::time::Duration;

use hibridge_interfaces::stanza::{Dialect, Family, ParseError, Protocol};
use minidom::Element;
use xmpp_parsers::disco::DiscoInfoQuery;
use xmpp_parsers::jid::Jid;
use xmpp_parsers::stanza_error::{DefinedCondition, ErrorType};

pub use self::browse::{MAX_NODES, Offer};
pub use self::control::{guess_parameter, parameter_like};
pub use self::locate::{Locator, Sighting};
pub use self::read::{PRESENT, is_answer, is_event, portions, subscription_id};
use super::{Kind, Link, RequestError};

/// How long a device may take to answer, and to send the next part of a readout.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Request(#[from] RequestError),
    #[error("its answer cannot be read: {0}")]
    Answer(#[from] ParseError),
    #[error("its answer is empty")]
    Empty,
    #[error("it offers no {0}")]
    Unsupported(&'static str),
    #[error("it has more than {MAX_NODES} nodes")]
    TooManyNodes,
}

impl Error {
    /// Whether nobody is at the address, as a server says it.
    pub fn is_unreachable(&self) -> bool {
        use DefinedCondition::*;
        let Self::Request(RequestError::Refused(error)) = self else {
            return false;
        };
        matches!(
            error.defined_condition,
            ServiceUnavailable | RecipientUnavailable | RemoteServerNotFound | Gone { .. }
        )
    }

    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Request(RequestError::Refused(error)) if error.defined_condition == DefinedCondition::ItemNotFound)
    }

    /// Whether asking again would get the same.
    pub fn is_final(&self) -> bool {
        match self {
            Self::Request(RequestError::Timeout | RequestError::Send(_)) => false,
            Self::Request(RequestError::Refused(error)) => error.type_ != ErrorType::Wait,
            _ => true,
        }
    }
}

/// A device or a concentrator, and the protocols that it speaks.
#[derive(Clone)]
pub struct Peer {
    link: Link,
    pub jid: Jid,
    pub sensor_data: Option<Dialect>,
    pub control: Option<Dialect>,
    pub events: Option<Family>,
    pub concentrator: Option<Family>,
    pub interfaces: Option<Family>,
    pub is_hibridge: bool,
}

impl Peer {
    pub async fn discover(link: &Link, jid: &Jid) -> Result<Self, Error> {
        let answer = link
            .request(
                jid,
                Kind::Get,
                DiscoInfoQuery { node: None },
                ANSWER_TIMEOUT,
            )
            .await?;
        // Read by name alone, as many small devices send no identity, which is against the rules.
        let info = answer.ok_or(Error::Empty)?;
        let lists = |name, attribute, value| {
            info.children()
                .any(|child| child.name() == name && child.attr(attribute) == Some(value))
        };
        let dialect = |wanted| {
            Dialect::namespaces()
                .find(|(namespace, _, protocol)| {
                    *protocol == wanted && lists("feature", "var", *namespace)
                })
                .map(|(_, dialect, _)| dialect)
        };
        let family = |wanted| match dialect(wanted)? {
            Dialect::Neuro(family) => Some(family),
            Dialect::Xsf => None,
        };
        let peer = Self {
            link: link.clone(),
            jid: jid.clone(),
            sensor_data: dialect(Protocol::SensorData),
            control: dialect(Protocol::Control),
            events: family(Protocol::Events),
            concentrator: family(Protocol::Concentrator),
            interfaces: family(Protocol::Interfaces),
            is_hibridge: lists("identity", "name", "hibridge"),
        };
        match (peer.sensor_data, peer.control, peer.concentrator) {
            (None, None, None) => Err(Error::Unsupported("IoT protocol")),
            _ => Ok(peer),
        }
    }

    /// Asks whether it is still there.
    pub async fn check(&self) -> Result<(), Error> {
        self.get(DiscoInfoQuery { node: None }.into())
            .await
            .map(drop)
    }

    /// For what is safe to delay: it waits out a short break of our own connection.
    async fn ask(&self, kind: Kind, payload: Element) -> Result<Option<Element>, Error> {
        // The request reports a link that is still down.
        let _ = tokio::time::timeout(ANSWER_TIMEOUT, self.link.online()).await;
        Ok(self
            .link
            .request(&self.jid, kind, payload, ANSWER_TIMEOUT)
            .await?)
    }

    async fn get(&self, payload: Element) -> Result<Element, Error> {
        self.ask(Kind::Get, payload).await?.ok_or(Error::Empty)
    }
}

/// What a device does not offer is `None`. A failure that may pass stays one.
fn optional<T>(outcome: Result<T, Error>) -> Result<Option<T>, Error> {
    match outcome {
        Err(error) if error.is_final() => Ok(None),
        other => other.map(Some),
    }
}
