//! E-mail by SMTP.

mod smtp;

use std::time::Duration;

use anyhow::Context;
use lettre::message::header::ContentType;
use lettre::message::{Mailbox, Message};
use serde::Deserialize;
use url::{Host, Url};

use super::{Failure, Letter};
use crate::config::{ConfigPath, Secret};
use crate::links::tls;

const TIMEOUT: Duration = Duration::from_secs(60);
const MAX_SUBJECT_CHARS: usize = 160;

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
            smtp::hand_over(&mut connection, &message).await?;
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
}
