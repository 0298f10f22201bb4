//! The account that the client logs in with.

use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use xmpp_parsers::jid::Jid;

use crate::config::{Config, read_text};
use crate::links::xmpp::{Account, Server, Tls};

#[derive(clap::Args)]
#[command(next_help_heading = "Logging in")]
#[group(skip)]
pub struct Args {
    /// Your account
    #[arg(short, long, global = true, env = "XMPP_JID")]
    jid: Option<Jid>,
    /// Its password. Other users of this machine can see a flag, but not the variable
    #[arg(long, global = true, env = "XMPP_PASSWORD", hide_env_values = true)]
    password: Option<String>,
    /// A file whose first line is the password
    #[arg(long, global = true, env = "XMPP_PASSWORD_FILE", value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// The server, where DNS does not tell
    #[arg(long, global = true, env = "XMPP_SERVER", value_name = "HOST[:PORT]")]
    server: Option<Server>,
    /// How TLS begins
    #[arg(long, global = true)]
    tls: Option<Tls>,
    /// A CA, or the server's own certificate, to trust instead of the system's roots
    #[arg(long, global = true, env = "XMPP_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// A bridge's config, for whatever is not given here
    #[arg(
        short,
        long,
        global = true,
        env = "HIBRIDGE_CONFIG",
        value_name = "FILE"
    )]
    config: Option<PathBuf>,
}

impl Args {
    pub fn account(&self) -> anyhow::Result<Account> {
        let config = self.config.as_deref().map(Config::load).transpose()?;
        let bridge = config
            .and_then(|config| config.xmpp)
            .map(|settings| settings.account);
        let mut account = match (&self.jid, bridge.filter(|account| !account.is_component())) {
            (None, Some(bridge)) => bridge.visiting(),
            (None, None) => bail!(
                "say whom to log in as, with --jid or with the --config of a bridge that is a client"
            ),
            (Some(jid), bridge) => {
                ensure!(
                    jid.node().is_some(),
                    "--jid needs a user name, as in me@{jid}"
                );
                let account = Account::new(jid.clone(), self.password()?.into());
                // The password of another domain's account must not go to the bridge's server.
                match bridge.filter(|bridge| bridge.jid.domain() == jid.domain()) {
                    Some(bridge) => Account {
                        jid: account.jid,
                        password: account.password,
                        ..bridge
                    },
                    None => account,
                }
            }
        };
        account.server = self.server.clone().or(account.server);
        account.tls = self.tls.or(account.tls);
        account.ca_file = self.ca_file.clone().or(account.ca_file);
        Ok(account)
    }

    fn password(&self) -> anyhow::Result<String> {
        match &self.password_file {
            Some(file) => Ok(read_text(file)?
                .lines()
                .next()
                .unwrap_or_default()
                .to_owned()),
            None => self
                .password
                .clone()
                .context("give the password in XMPP_PASSWORD, or with --password-file"),
        }
    }
}
