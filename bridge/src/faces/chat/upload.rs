//! Puts files on the XMPP server's upload service (XEP-0363).

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use minidom::Element;
use parking_lot::Mutex;
use serde::Deserialize;
use url::{Host, Url};
use xmpp_parsers::disco::DiscoItemsResult;
use xmpp_parsers::http_upload::SlotRequest;
use xmpp_parsers::jid::Jid;
use xmpp_parsers::ns;

use super::{Outcome, Refusal};
use crate::config::{ConfigPath, Interval, Secret};
use crate::links::http::{Client, Method, Server};
use crate::links::xmpp::{Account, Kind, Link};

const QUERY_TIMEOUT: Duration = Duration::from_secs(10);
const UPLOAD_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_SERVICES: usize = 32;
/// The only ones that a slot may have us send.
const SLOT_HEADERS: [&str; 3] = ["Authorization", "Cookie", "Expires"];

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// Found through service discovery if absent.
    #[serde(deserialize_with = "some_jid")]
    service: Option<Jid>,
    /// The XMPP server's if absent.
    ca_file: Option<ConfigPath>,
}

fn some_jid<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<Jid>, D::Error> {
    Jid::new(&String::deserialize(deserializer)?)
        .map(Some)
        .map_err(serde::de::Error::custom)
}

pub struct Uploader {
    link: Link,
    settings: Settings,
    discovered: Mutex<Option<Jid>>,
}

impl Uploader {
    pub fn new(settings: &Settings, account: &Account, link: &Link) -> Self {
        let ca_file = settings
            .ca_file
            .clone()
            .or_else(|| account.ca_file.clone().map(ConfigPath));
        Self {
            link: link.clone(),
            settings: Settings {
                ca_file,
                ..settings.clone()
            },
            discovered: Mutex::default(),
        }
    }

    /// Returns the address from which anyone who knows it can fetch the file.
    pub async fn upload(&self, filename: String, media_type: &str, body: Bytes) -> Outcome<String> {
        let known = self
            .settings
            .service
            .clone()
            .or_else(|| self.discovered.lock().take());
        let service = match known {
            Some(service) => service,
            None => self
                .discover()
                .await
                .ok_or_else(|| Refusal::new("the XMPP server offers no file upload (XEP-0363)"))?,
        };
        let request = SlotRequest {
            filename,
            size: body.len() as u64,
            content_type: Some(media_type.into()),
        };
        let slot = self
            .link
            .request(&service, Kind::Get, request, QUERY_TIMEOUT)
            .await;
        let slot = slot.map_err(|error| Refusal(format!("{service} takes no upload: {error}")))?;
        *self.discovered.lock() = Some(service);

        let (server, address) = slot
            .and_then(|slot| read_slot(&slot, self.settings.ca_file.clone()))
            .ok_or_else(|| Refusal::new("the upload service gave no usable HTTPS address"))?;
        let client = Client::new(&server).map_err(Refusal)?;
        let sent = client.send(Method::PUT, "", Some((media_type, body))).await;
        sent.map_err(|error| Refusal(format!("the upload failed: {error}")))?;
        Ok(address.into())
    }

    /// Asks our server and the services that it lists.
    async fn discover(&self) -> Option<Jid> {
        let own = self.link.jid();
        let domain = own.domain().as_str();
        let server = Jid::new(if self.link.is_component() {
            domain.split_once('.')?.1
        } else {
            domain
        })
        .ok()?;
        let items = self
            .query(&server, ns::DISCO_ITEMS)
            .await
            .and_then(|items| DiscoItemsResult::try_from(items).ok());
        let services = items
            .into_iter()
            .flat_map(|list| list.items)
            .map(|item| item.jid)
            .take(MAX_SERVICES);
        let mut answers: FuturesUnordered<_> = services
            .chain([server])
            .map(|service| self.if_it_uploads(service))
            .collect();
        loop {
            if let Some(service) = answers.next().await? {
                return Some(service);
            }
        }
    }

    async fn if_it_uploads(&self, service: Jid) -> Option<Jid> {
        let info = self.query(&service, ns::DISCO_INFO).await?;
        info.children()
            .any(|feature| feature.attr("var") == Some(ns::HTTP_UPLOAD))
            .then_some(service)
    }

    async fn query(&self, to: &Jid, namespace: &str) -> Option<Element> {
        self.link
            .request(
                to,
                Kind::Get,
                Element::bare("query", namespace),
                QUERY_TIMEOUT,
            )
            .await
            .ok()?
    }
}

/// By hand, since an unknown header must be passed over and not refused.
fn read_slot(slot: &Element, ca_file: Option<ConfigPath>) -> Option<(Server, Url)> {
    let (put, get) = (
        slot.get_child("put", ns::HTTP_UPLOAD)?,
        slot.get_child("get", ns::HTTP_UPLOAD)?,
    );
    let headers = put.children().filter_map(|header| {
        let name = header.attr("name")?;
        let name = SLOT_HEADERS
            .into_iter()
            .find(|allowed| allowed.eq_ignore_ascii_case(name))?;
        Some((
            name.to_owned(),
            Secret::from(header.text().replace(['\r', '\n'], "")),
        ))
    });
    let server = Server {
        url: String::from(private_url(put)?).try_into().ok()?,
        auth: None,
        headers: headers.collect::<BTreeMap<_, _>>().try_into().ok()?,
        ca_file,
        timeout: Some(Interval(UPLOAD_TIMEOUT)),
    };
    Some((server, private_url(get)?))
}

/// An address that nobody on the way can read: HTTPS, or this machine.
fn private_url(element: &Element) -> Option<Url> {
    let url = Url::parse(element.attr("url")?).ok()?;
    let local = match url.host()? {
        Host::Domain(name) => name == "localhost" || name.ends_with(".localhost"),
        Host::Ipv4(address) => address.is_loopback(),
        Host::Ipv6(address) => address.is_loopback(),
    };
    (url.scheme() == "https" || url.scheme() == "http" && local).then_some(url)
}

/// Tells a client to show the file, and not just its address (XEP-0066).
pub fn attachment(url: &str) -> Element {
    xmpp_parsers::oob::Oob {
        url: url.into(),
        desc: None,
    }
    .into()
}
