//! How the config describes an HTTP server that the bridge calls.

use std::collections::BTreeMap;
use std::fmt;

use percent_encoding::percent_decode_str;
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use serde::Deserialize;
use url::Url;

use crate::config::{ConfigPath, Interval, Secret};

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Server {
    pub url: Address,
    pub auth: Option<Auth>,
    #[serde(default)]
    pub headers: Headers,
    pub ca_file: Option<ConfigPath>,
    pub timeout: Option<Interval>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Auth {
    Basic(Login),
    Digest(Login),
    Bearer(Secret),
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Login {
    pub username: String,
    pub password: Secret,
}

/// Sent with every request. They often hold keys, so none is shown.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(try_from = "BTreeMap<String, Secret>")]
pub struct Headers(pub(super) HeaderMap);

impl TryFrom<BTreeMap<String, Secret>> for Headers {
    type Error = String;

    fn try_from(written: BTreeMap<String, Secret>) -> Result<Self, String> {
        let mut headers = HeaderMap::new();
        for (name, value) in written {
            let unfit = || format!("the header {name:?} has a character that HTTP forbids");
            let mut value = HeaderValue::from_str(value.expose()).map_err(|_| unfit())?;
            value.set_sensitive(true);
            headers.insert(HeaderName::try_from(&name).map_err(|_| unfit())?, value);
        }
        Ok(Self(headers))
    }
}

/// A URL that shows only its origin, as paths and queries often hold keys.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Address {
    url: Url,
    pub(super) login: Option<Login>,
}

impl TryFrom<String> for Address {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        const FORM: &str = "the url must be like http://HOST[:PORT][/PATH], or https://";
        let mut url = Url::parse(&text).map_err(|_| FORM)?;
        let decoded = |part: &str| percent_decode_str(part).decode_utf8_lossy().into_owned();
        let login = (!url.username().is_empty() || url.password().is_some()).then(|| Login {
            username: decoded(url.username()),
            password: decoded(url.password().unwrap_or_default()).into(),
        });
        let cleared = url.set_username("").and(url.set_password(None));
        if cleared.is_err() || !matches!(url.scheme(), "http" | "https") {
            return Err(FORM);
        }
        Ok(Self { url, login })
    }
}

impl Address {
    /// The URL with `tail`, a path and perhaps a query, added. `None` if it would climb out.
    pub(super) fn join(&self, tail: &str) -> Option<Url> {
        let (path, query) = tail.split_once('?').unwrap_or((tail, ""));
        let mut url = self.url.clone();
        if !path.is_empty() {
            // The URL parser drops these characters, and takes a backslash for a slash.
            let plain = path.replace(['\t', '\r', '\n'], "");
            let plain = percent_decode_str(&plain).decode_utf8_lossy();
            if plain
                .split(['/', '\\'])
                .any(|step| matches!(step, "." | ".."))
            {
                return None;
            }
            let base = self.url.path().trim_end_matches('/');
            url.set_path(&format!(
                "{base}/{}",
                path.strip_prefix('/').unwrap_or(path)
            ));
        }
        match self.url.query() {
            _ if query.is_empty() => {}
            Some(base) => url.set_query(Some(&format!("{base}&{query}"))),
            None => url.set_query(Some(query)),
        }
        Some(url)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.url.origin().ascii_serialization())
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tail_stays_under_the_url() {
        let base = Address::try_from("http://u:p@hub.test/api/?key=1".to_owned()).unwrap();
        let joined = |tail| base.join(tail).map(String::from);
        for (tail, whole) in [
            ("", "http://hub.test/api/?key=1"),
            ("/a?b=c", "http://hub.test/api/a?key=1&b=c"),
            ("//other.test/a", "http://hub.test/api//other.test/a?key=1"),
            ("@other.test#x", "http://hub.test/api/@other.test%23x?key=1"),
        ] {
            assert_eq!(joined(tail).as_deref(), Some(whole));
        }
        for tail in ["/../admin", "/a/%2e%2E/b", "/a\\..\\b", "/.\t./b"] {
            assert_eq!(joined(tail), None, "{tail}");
        }
    }
}
