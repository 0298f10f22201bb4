//! Finds the server and opens a socket to it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use hickory_resolver::TokioResolver;
use hickory_resolver::proto::rr::RData;
use hickory_resolver::proto::rr::rdata::SRV;
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::settings::{Account, Server, Tls, ascii_host};
use crate::links::tls;

const CLIENT_PORT: u16 = 5222;
const DIRECT_TLS_PORT: u16 = 5223;
const COMPONENT_PORT: u16 = 5347;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const SRV_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, PartialEq)]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
    pub direct_tls: bool,
}

impl Endpoint {
    fn new(host: String, port: Option<u16>, account: &Account) -> Self {
        let direct_tls = account
            .tls
            .map_or(port == Some(DIRECT_TLS_PORT), |tls| tls == Tls::Direct);
        let usual_port = match (account.is_component(), direct_tls) {
            (true, _) => COMPONENT_PORT,
            (false, true) => DIRECT_TLS_PORT,
            (false, false) => CLIENT_PORT,
        };
        Self {
            host,
            port: port.unwrap_or(usual_port),
            direct_tls,
        }
    }

    pub fn server(&self) -> Server {
        Server {
            host: self.host.clone(),
            port: Some(self.port),
        }
    }

    pub async fn connect(&self) -> anyhow::Result<TcpStream> {
        let addresses = lookup_host((self.host.as_str(), self.port)).await;
        let mut failure = anyhow!("the name has no address");
        for address in addresses.context("cannot resolve the name")? {
            match timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await {
                Ok(Ok(socket)) => {
                    socket.set_nodelay(true)?;
                    return Ok(socket);
                }
                Ok(Err(error)) => failure = error.into(),
                Err(_) => failure = anyhow!("no answer"),
            }
        }
        Err(failure.context("cannot connect"))
    }
}

/// Where to try, best first.
pub async fn endpoints(account: &Account) -> anyhow::Result<Vec<Endpoint>> {
    if let Some(Server { host, port }) = &account.server {
        return Ok(vec![Endpoint::new(host.clone(), *port, account)]);
    }
    let domain = domain(account)?;
    let mut records = Vec::new();
    if domain != "localhost" && domain.parse::<IpAddr>().is_err() {
        let (direct, starttls) = tokio::join!(
            services(&domain, Tls::Direct, account),
            services(&domain, Tls::Starttls, account),
        );
        records = [direct, starttls].concat();
    }
    choose(records, domain, account)
}

/// What the SRV records offer, or else the domain itself, unless a record forbids that.
fn choose(
    records: Vec<(SRV, Tls)>,
    domain: String,
    account: &Account,
) -> anyhow::Result<Vec<Endpoint>> {
    let names_starttls = records.iter().any(|(_, tls)| *tls == Tls::Starttls);
    let endpoints = in_order(records);
    if !endpoints.is_empty() {
        return Ok(endpoints);
    }
    ensure!(
        !names_starttls,
        "DNS says that {domain} offers no XMPP service"
    );
    Ok(vec![Endpoint::new(domain, None, account)])
}

fn domain(account: &Account) -> anyhow::Result<String> {
    let domain = account.jid.domain().as_str();
    ascii_host(domain).with_context(|| format!("{domain} is not a host name"))
}

/// SRV records of RFC 6120 or XEP-0368. A failed lookup finds none.
async fn services(domain: &str, tls: Tls, account: &Account) -> Vec<(SRV, Tls)> {
    if account.tls.is_some_and(|wanted| wanted != tls) {
        return Vec::new();
    }
    let name = match tls {
        Tls::Direct => format!("_xmpps-client._tcp.{domain}."),
        Tls::Starttls => format!("_xmpp-client._tcp.{domain}."),
    };
    let lookup = async {
        let resolver = TokioResolver::builder_tokio()?.build()?;
        anyhow::Ok(timeout(SRV_TIMEOUT, resolver.srv_lookup(name.as_str())).await??)
    };
    match lookup.await {
        Ok(lookup) => (lookup.answers().iter())
            .filter_map(|record| match &record.data {
                RData::SRV(service) => Some((service.clone(), tls)),
                _ => None,
            })
            .collect(),
        Err(error) => {
            tracing::debug!("no SRV record {name}: {error}");
            Vec::new()
        }
    }
}

/// RFC 2782: by priority, then at random in proportion to weight. A target of `.` is a refusal.
fn in_order(mut records: Vec<(SRV, Tls)>) -> Vec<Endpoint> {
    records.retain(|(service, _)| !service.target.is_root());
    records.sort_by_cached_key(|(service, _)| {
        let wait = -(1.0 - fastrand::f64()).ln() / (f64::from(service.weight) + 0.001);
        // The bits of a float that is not negative sort as it does.
        (service.priority, wait.abs().to_bits())
    });
    (records.into_iter())
        .map(|(service, tls)| Endpoint {
            host: service.target.to_ascii(),
            port: service.port,
            direct_tls: tls == Tls::Direct,
        })
        .collect()
}

/// A client checks the certificate against its JID's domain, never against what DNS said.
pub async fn secure(
    socket: TcpStream,
    endpoint: &Endpoint,
    account: &Account,
) -> anyhow::Result<TlsStream<TcpStream>> {
    let mut config = tls::client_config(tls::Files {
        ca_file: account.ca_file.as_deref(),
        ..tls::Files::default()
    })?;
    let name = if account.is_component() {
        endpoint.host.clone()
    } else {
        domain(account)?
    };
    if endpoint.direct_tls && !account.is_component() {
        config.alpn_protocols = vec![b"xmpp-client".to_vec()];
    }
    TlsConnector::from(Arc::new(config))
        .connect(ServerName::try_from(name)?, socket)
        .await
        .map_err(|error| match tls::explain(&error) {
            Some(plainly) => anyhow!(plainly),
            None => anyhow!(error).context("TLS failed"),
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(priority: u16, weight: u16, target: &str, tls: Tls) -> (SRV, Tls) {
        (SRV::new(priority, weight, 1, target.parse().unwrap()), tls)
    }

    #[test]
    fn the_domain_is_tried_only_where_dns_names_no_server_and_does_not_refuse() {
        let chosen = |tls, records: &[(&str, Tls)]| {
            let mut account = Account::new("me@a.test".parse().unwrap(), String::new().into());
            account.tls = tls;
            let records = records.iter().map(|&(to, tls)| record(0, 0, to, tls));
            let endpoints = choose(records.collect(), "a.test".into(), &account).ok()?;
            let shown = |it: &Endpoint| (it.server().to_string(), it.direct_tls);
            Some(endpoints.iter().map(shown).collect::<Vec<_>>())
        };
        let only = |server: &str, direct_tls| Some(vec![(server.to_owned(), direct_tls)]);
        let (no_direct, no_starttls) = ((".", Tls::Direct), (".", Tls::Starttls));
        assert_eq!(chosen(None, &[]), only("a.test:5222", false));
        assert_eq!(chosen(Some(Tls::Direct), &[]), only("a.test:5223", true));
        assert_eq!(chosen(None, &[no_direct]), only("a.test:5222", false));
        assert_eq!(chosen(None, &[no_starttls]), None);
        let direct = ("b.test.", Tls::Direct);
        assert_eq!(
            chosen(None, &[no_starttls, direct]),
            only("b.test.:1", true)
        );
    }

    #[test]
    fn services_go_by_priority_then_weight() {
        fastrand::seed(1);
        let mut heavy_first = 0;
        for _ in 0..1000 {
            let order = in_order(vec![
                record(20, 100, "spare.", Tls::Starttls),
                record(0, 0, ".", Tls::Direct),
                record(10, 10, "light.", Tls::Starttls),
                record(10, 90, "heavy.", Tls::Direct),
            ]);
            assert_eq!(order.len(), 3);
            assert_eq!(order[2].host, "spare.");
            heavy_first += usize::from(order[0].direct_tls);
        }
        assert!((850..950).contains(&heavy_first), "{heavy_first}");
    }
}
