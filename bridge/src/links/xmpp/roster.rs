//! A client's roster, which its server keeps.

use std::time::Duration;

use xmpp_parsers::roster::{Item, Roster};

use super::{Kind, Link};

const ROSTER_TIMEOUT: Duration = Duration::from_secs(20);

impl Link {
    pub async fn roster(&self) -> anyhow::Result<Vec<Item>> {
        let query = Roster {
            ver: None,
            items: Vec::new(),
        };
        let account = self.jid().into_bare();
        let answer = self
            .request(&account, Kind::Get, query, ROSTER_TIMEOUT)
            .await?;
        let roster = answer.map(Roster::try_from).transpose()?;
        Ok(roster.map(|roster| roster.items).unwrap_or_default())
    }
}
