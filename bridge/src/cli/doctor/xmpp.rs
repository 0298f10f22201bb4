//! The XMPP server, and what is reached through it.

use std::time::Duration;

use anyhow::{anyhow, ensure};
use xmpp_parsers::disco::DiscoInfoQuery;
use xmpp_parsers::jid::Jid;

use super::Check;
use crate::config::Config;
use crate::links::xmpp::{Kind, Link};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(15);
const LINK_IS_UP: &str = "hibridge_link_up{link=\"xmpp\"} 1";

pub enum Visit {
    NotConfigured,
    /// A component has one connection, and some servers would give us the running bridge's.
    Occupied,
    Refused(anyhow::Error),
    LoggedIn(Link),
}

impl Visit {
    /// `running` holds the metrics of the bridge that runs on this config.
    pub async fn begin(config: &Config, running: Option<&str>) -> Self {
        let Some(settings) = &config.xmpp else {
            return Self::NotConfigured;
        };
        // In a cluster, the replica that is attached may be on another machine.
        let attached =
            config.cluster.is_some() || running.is_some_and(|metrics| metrics.contains(LINK_IS_UP));
        if settings.account.is_component() && attached {
            return Self::Occupied;
        }
        let link = Link::connect(settings.account.clone().visiting()).await;
        link.map_or_else(Self::Refused, Self::LoggedIn)
    }

    pub fn checks<'a>(&'a self, config: &'a Config) -> Vec<Check<'a>> {
        let only = |outcome| vec![Check::done("xmpp", outcome)];
        let link = match self {
            Self::NotConfigured => return Vec::new(),
            Self::Occupied => {
                return only(Ok(
                    "not tried, so as not to take the component from a running bridge".into(),
                ));
            }
            Self::Refused(error) => return only(Err(anyhow!("{error:#}"))),
            Self::LoggedIn(link) => link,
        };
        let mut checks = only(Ok(format!("logged in as {}", link.jid().to_bare())));
        let service = config
            .pubsub
            .as_ref()
            .and_then(|settings| settings.service());
        checks.extend(service.map(|jid| Check::new(format!("pubsub {jid}"), pubsub(link, jid))));
        checks.extend(config.remotes.iter().map(|remote| {
            let subject = format!("remote {}", remote.id);
            match remote.pubsub {
                Some(_) => Check::new(subject, pubsub(link, &remote.jid)),
                None => Check::new(subject, device(link, &remote.jid)),
            }
        }));
        checks
    }

    pub async fn end(self) {
        if let Self::LoggedIn(link) = self {
            link.close().await;
        }
    }
}

async fn pubsub(link: &Link, service: &Jid) -> anyhow::Result<String> {
    let info = link
        .request(
            service,
            Kind::Get,
            DiscoInfoQuery { node: None },
            ANSWER_TIMEOUT,
        )
        .await?;
    let mut identities = info.iter().flat_map(|info| info.children());
    ensure!(
        identities.any(|identity| identity.attr("category") == Some("pubsub")),
        "it answers, but is no PubSub service"
    );
    Ok("the service answers".into())
}

async fn device(link: &Link, jid: &Jid) -> anyhow::Result<String> {
    let peer = crate::cli::xmpp::find(link, jid).await?;
    Ok(format!("{} answers", peer.jid))
}
