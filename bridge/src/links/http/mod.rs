//! The HTTP client that every caller shares. It reaches one configured server and no other.

mod server;

use std::error::Error as _;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use digest_auth::{AuthContext, WwwAuthenticateHeader};
use parking_lot::Mutex;
pub use reqwest::Method;
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, LOCATION, RETRY_AFTER, WWW_AUTHENTICATE};
use reqwest::{RequestBuilder, Response, StatusCode};
use url::{Position, Url};

pub use self::server::{Address, Auth, Headers, Server};
use super::tls;

const MAX_BODY_BYTES: usize = hibridge_mappings::MAX_PAYLOAD_BYTES;
const MAX_REDIRECTS: usize = 3;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);
/// Under the 5 s after which many servers hang up, so that a request seldom meets a closing socket.
const IDLE_TIMEOUT: Duration = Duration::from_secs(3);

/// No message holds a URL, a header or a body.
#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    #[error("cannot connect: {0}")]
    Connect(String),
    #[error("the exchange broke off: {0}")]
    Broken(String),
    #[error("no answer came in time")]
    Timeout,
    #[error("the server answered {status}")]
    Status {
        status: StatusCode,
        retry_after: Option<Duration>,
    },
    #[error("the server redirects to another host, port or scheme, or too often")]
    Redirect,
    #[error("the answer is larger than {MAX_BODY_BYTES} bytes")]
    TooLarge,
    #[error("the path leads out of the configured url")]
    Path,
}

impl Error {
    /// How long the server asked to be left alone.
    pub fn retry_after(&self) -> Option<Duration> {
        match self {
            Self::Status { retry_after, .. } => *retry_after,
            _ => None,
        }
    }

    /// Whether this very request is at fault. A wrong password or route is not: it can be mended.
    pub fn is_permanent(&self) -> bool {
        match self {
            Self::Status { status, .. } => matches!(status.as_u16(), 400 | 413 | 415 | 422),
            Self::TooLarge | Self::Path => true,
            _ => false,
        }
    }
}

impl From<reqwest::Error> for Error {
    fn from(error: reqwest::Error) -> Self {
        let error = error.without_url();
        let cause = std::iter::successors(error.source(), |&cause| cause.source()).last();
        let cause = tls::explain(&error).unwrap_or_else(|| cause.unwrap_or(&error).to_string());
        if error.is_connect() {
            Self::Connect(cause)
        } else {
            Self::Broken(cause)
        }
    }
}

/// A content type and its bytes.
pub type Body<'a> = Option<(&'a str, Bytes)>;

#[derive(Clone)]
pub struct Client(Arc<Inner>);

struct Inner {
    http: reqwest::Client,
    url: Address,
    auth: Option<Auth>,
    timeout: Duration,
    /// The last Digest challenge, which saves a round trip until it goes stale.
    challenge: Mutex<Option<WwwAuthenticateHeader>>,
}

impl Client {
    pub fn new(server: &Server) -> Result<Self, String> {
        let files = tls::Files {
            ca_file: server.ca_file.as_deref(),
            ..tls::Files::default()
        };
        let http = reqwest::Client::builder()
            .tls_backend_preconfigured(tls::client_config(files).map_err(|it| it.to_string())?)
            .user_agent(concat!("hibridge/", env!("CARGO_PKG_VERSION")))
            .default_headers(server.headers.0.clone())
            .redirect(reqwest::redirect::Policy::none())
            .no_proxy()
            .pool_idle_timeout(IDLE_TIMEOUT)
            .pool_max_idle_per_host(1)
            // Small devices' servers often match header names by case, and answer untidily.
            .http1_title_case_headers()
            .http1_ignore_invalid_headers_in_responses(true)
            .build()
            .map_err(|error| Error::from(error).to_string())?;
        let in_url = || server.url.login.clone().map(Auth::Basic);
        Ok(Self(Arc::new(Inner {
            http,
            url: server.url.clone(),
            auth: server.auth.clone().or_else(in_url),
            timeout: server.timeout.map_or(DEFAULT_TIMEOUT, |time| time.0),
            challenge: Mutex::new(None),
        })))
    }

    /// The body of a 2xx answer. `path` is added to the server's URL.
    /// The request is repeated only where the server has turned it down with a challenge or a redirect.
    pub async fn send(&self, method: Method, path: &str, body: Body<'_>) -> Result<Bytes, Error> {
        let url = self.0.url.join(path).ok_or(Error::Path)?;
        let exchange = self.0.exchange(method, url, body);
        let outcome = tokio::time::timeout(self.0.timeout, exchange).await;
        outcome.unwrap_or(Err(Error::Timeout))
    }
}

impl Inner {
    async fn exchange(&self, method: Method, mut url: Url, body: Body<'_>) -> Result<Bytes, Error> {
        for _ in 0..=MAX_REDIRECTS {
            let mut response = self.request(&method, &url, &body).send().await?;
            if self.takes_challenge(&response) {
                response = self.request(&method, &url, &body).send().await?;
            }
            let status = response.status();
            let moved = match status.as_u16() {
                301 | 302 => method == Method::GET,
                other => matches!(other, 303 | 307 | 308),
            };
            if status.is_success() {
                return read_body(response).await;
            } else if !moved {
                return Err(Error::Status {
                    status,
                    retry_after: retry_after(&response),
                });
            }
            let location = response.headers().get(LOCATION);
            let next = location
                .and_then(|location| url.join(location.to_str().ok()?).ok())
                .filter(|next| next.origin() == url.origin());
            if status == StatusCode::SEE_OTHER && method != Method::GET {
                // It points at the outcome of what was carried out; or, elsewhere, at a login page.
                let is_done = location.is_none() || next.is_some();
                return is_done.then(Bytes::new).ok_or(Error::Redirect);
            }
            url = next.ok_or(Error::Redirect)?;
        }
        Err(Error::Redirect)
    }

    fn request(&self, method: &Method, url: &Url, body: &Body<'_>) -> RequestBuilder {
        let mut request = self.http.request(method.clone(), url.clone());
        if let Some((content_type, bytes)) = body {
            request = request
                .header(CONTENT_TYPE, *content_type)
                .body(bytes.clone());
        }
        match &self.auth {
            None => request,
            Some(Auth::Bearer(token)) => request.bearer_auth(token.expose()),
            Some(Auth::Basic(login)) => {
                request.basic_auth(&login.username, Some(login.password.expose()))
            }
            Some(Auth::Digest(login)) => {
                let context = AuthContext::new_with_method(
                    &login.username,
                    login.password.expose(),
                    &url[Position::BeforePath..Position::AfterQuery],
                    body.as_ref().map(|(_, bytes)| &bytes[..]),
                    method.as_str().into(),
                );
                let mut challenge = self.challenge.lock();
                match challenge.as_mut().and_then(|it| it.respond(&context).ok()) {
                    Some(answer) => request.header(AUTHORIZATION, answer.to_header_string()),
                    None => request,
                }
            }
        }
    }

    fn takes_challenge(&self, response: &Response) -> bool {
        if response.status() != StatusCode::UNAUTHORIZED
            || !matches!(self.auth, Some(Auth::Digest(_)))
        {
            return false;
        }
        let offers = response.headers().get_all(WWW_AUTHENTICATE).iter();
        let mut challenge = self.challenge.lock();
        *challenge = offers
            .filter_map(|offer| offer.to_str().ok().filter(|text| text.is_ascii()))
            .find_map(|offer| digest_auth::parse(&offer[offer.find("Digest ")?..]).ok());
        challenge.is_some()
    }
}

async fn read_body(mut response: Response) -> Result<Bytes, Error> {
    let mut body = BytesMut::new();
    while let Some(chunk) = response.chunk().await? {
        if body.len() + chunk.len() > MAX_BODY_BYTES {
            return Err(Error::TooLarge);
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body.freeze())
}

/// The header holds either seconds or a date.
fn retry_after(response: &Response) -> Option<Duration> {
    let text = response.headers().get(RETRY_AFTER)?.to_str().ok()?.trim();
    let wait = text.parse().map(Duration::from_secs).ok().or_else(|| {
        let until = jiff::fmt::rfc2822::parse(text).ok()?.timestamp();
        until.duration_since(jiff::Timestamp::now()).try_into().ok()
    })?;
    Some(wait.min(LONGEST_RETRY_AFTER))
}
