//! Brokers, NATS, HTTP servers and mail servers.

use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use hibridge_mappings::{Engine, Mappings};

use super::Check;
use crate::cli::counted;
use crate::config::Config;
use crate::links::http::{self, Client, Method};
use crate::links::mqtt;
use crate::sources::http::Endpoints;

const LISTENING: Duration = Duration::from_secs(1);

/// `mappings` is `None` if they are broken.
pub fn checks<'a>(config: &'a Config, mappings: Option<&Mappings>) -> Vec<Check<'a>> {
    let filters = mappings.map(|mappings| Engine::new(mappings.clone()).filters().to_vec());
    let brokers = config.mqtt.iter().map(|settings| {
        Check::new(
            format!("mqtt {}", settings.name()),
            broker(settings, filters.clone().unwrap_or_default()),
        )
    });
    let mut checks: Vec<_> = brokers.collect();
    checks.extend(
        config
            .cluster
            .iter()
            .map(|settings| Check::new("cluster", crate::cluster::probe(settings))),
    );

    match Endpoints::new(&config.endpoints) {
        Ok(endpoints) => {
            let mut endpoints: Vec<_> = endpoints.clients().collect();
            endpoints.sort_by_key(|(name, _)| *name);
            checks.extend(endpoints.into_iter().map(|(name, client)| {
                let polls = mappings
                    .map(|mappings| mappings.polls(name))
                    .unwrap_or_default();
                let paths = polls.into_iter().map(|poll| poll.path).collect();
                Check::new(format!("endpoint {name}"), endpoint(client.clone(), paths))
            }));
        }
        Err(error) => checks.push(Check::done("endpoints", Err(error))),
    }
    match config.export.clients() {
        Ok(clients) => checks.extend(config.export.http.iter().zip(clients).map(
            |(target, client)| Check::new(format!("export {}", target.name()), knock(client)),
        )),
        Err(error) => checks.push(Check::done("export", Err(error))),
    }
    checks.extend(config.notify.webhooks().map(|server| {
        let outcome = async { knock(Client::new(server).map_err(anyhow::Error::msg)?).await };
        Check::new(format!("notify {}", server.url), outcome)
    }));
    checks.extend(config.notify.mailers().map(|mailer| {
        let outcome = async {
            mailer
                .probe()
                .await
                .map(|()| "the mail server lets us in".into())
        };
        Check::new(format!("notify {}", mailer.server()), outcome)
    }));
    checks
}

async fn broker(settings: &mqtt::Settings, filters: Vec<String>) -> anyhow::Result<String> {
    if filters.is_empty() {
        mqtt::listen(settings, filters)
            .await
            .map_err(anyhow::Error::msg)?;
        return Ok("connected; no mapping names a topic".into());
    }
    let subscribed = counted(filters.len(), "filter");
    let mut messages = mqtt::listen(settings, filters)
        .await
        .map_err(anyhow::Error::msg)?;
    let heard = match tokio::time::timeout(LISTENING, messages.recv()).await {
        Ok(Some(message)) => format!("heard {:?}", message.topic),
        // Mosquitto grants a subscription that its access list will never serve.
        _ => format!(
            "heard nothing in {LISTENING:?} (quiet devices, other topics, or the broker's access list)"
        ),
    };
    Ok(format!("subscribed to {subscribed}, and {heard}"))
}

/// Polls as the bridge would.
async fn endpoint(client: Client, paths: Vec<String>) -> anyhow::Result<String> {
    if paths.is_empty() {
        return Ok(format!("{}; no mapping polls it", knock(client).await?));
    }
    for path in &paths {
        let answer = client.send(Method::GET, path, None).await;
        answer.with_context(|| {
            format!("GET {}", path.split('?').next().unwrap_or_default())
                .trim_end()
                .to_owned()
        })?;
    }
    Ok(format!("answered {}", counted(paths.len(), "poll")))
}

/// OPTIONS asks a server to do nothing. That it does not know the method still shows it is there.
async fn knock(client: Client) -> anyhow::Result<String> {
    match client.send(Method::OPTIONS, "", None).await {
        Ok(_) => Ok("the server answers".into()),
        Err(http::Error::Status { status, .. }) => match status.as_u16() {
            401 => bail!("the server answered {status}: check `auth` and `headers`"),
            502..=504 => bail!("the server answered {status}"),
            _ => Ok(format!(
                "the server answers ({status} to OPTIONS; nothing was posted)"
            )),
        },
        Err(error) => Err(anyhow!(error)),
    }
}
