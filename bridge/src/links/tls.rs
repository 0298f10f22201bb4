//! The TLS client set-up that every link shares.

use std::error::Error as StdError;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::{fs, io};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    AlertDescription, CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore,
    SignatureScheme,
};

/// Whom to trust, and who we are. The default trusts the system's roots.
#[derive(Debug, Default, Clone, Copy)]
pub struct Files<'a> {
    /// CAs, or the server's own certificate. Replaces the system's roots.
    pub ca_file: Option<&'a Path>,
    /// Our certificate chain.
    pub cert_file: Option<&'a Path>,
    /// Our key, if `cert_file` does not hold it too.
    pub key_file: Option<&'a Path>,
}

/// A file that cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{key} {}: {problem}", path.display())]
pub struct FileError {
    key: &'static str,
    path: PathBuf,
    problem: String,
}

impl FileError {
    fn new(key: &'static str, path: &Path, problem: impl ToString) -> Self {
        Self {
            key,
            path: path.to_owned(),
            problem: problem.to_string(),
        }
    }
}

#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but is small and cross-compiles with little"
)]
pub static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(rustls::crypto::ring::default_provider()));

/// For the libraries that set up TLS by themselves.
pub fn install_provider() {
    _ = CryptoProvider::clone(&PROVIDER).install_default();
}

/// Read at the first handshake that needs them, as many bridges never make one.
static SYSTEM_ROOTS: LazyLock<RootCertStore> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
});

/// Reads the files. Call it for each connection to follow renewed certificates.
pub fn client_config(files: Files<'_>) -> Result<ClientConfig, FileError> {
    let verifier = Verifier {
        own: files.ca_file.map(OwnTrust::read).transpose()?,
    };
    let builder = ClientConfig::builder_with_provider(PROVIDER.clone())
        .with_safe_default_protocol_versions()
        .expect("ring supports the default protocol versions")
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    match (files.cert_file, files.key_file) {
        (None, None) => Ok(builder.with_no_client_auth()),
        (None, Some(key_file)) => Err(FileError::new("key_file", key_file, "needs a cert_file")),
        (Some(cert_file), key_file) => {
            let chain = read_certificates("cert_file", cert_file)?;
            let key = read_key(key_file.unwrap_or(cert_file))?;
            builder.with_client_auth_cert(chain, key).map_err(|error| {
                let problem = match error {
                    rustls::Error::InconsistentKeys(_) => "does not belong to the key".to_owned(),
                    other => describe(&other),
                };
                FileError::new("cert_file", cert_file, problem)
            })
        }
    }
}

/// Says in plain words what went wrong, if a TLS failure is behind `error`.
pub fn explain(error: &(dyn StdError + 'static)) -> Option<String> {
    if let Some(error) = error.downcast_ref::<rustls::Error>() {
        return Some(describe(error));
    }
    // `io::Error::source` skips the error that it wraps.
    match error.downcast_ref::<io::Error>() {
        Some(error) => explain(error.get_ref()?),
        None => explain(error.source()?),
    }
}

fn describe(error: &rustls::Error) -> String {
    use AlertDescription as Alert;
    match error {
        rustls::Error::InvalidCertificate(error) => describe_certificate(error),
        rustls::Error::AlertReceived(Alert::CertificateRequired) => {
            "the server wants a client certificate: set cert_file and key_file".to_owned()
        }
        rustls::Error::AlertReceived(
            alert @ (Alert::BadCertificate
            | Alert::CertificateExpired
            | Alert::CertificateRevoked
            | Alert::CertificateUnknown
            | Alert::UnknownCA
            | Alert::UnsupportedCertificate),
        ) => format!("the server refused our client certificate ({alert:?})"),
        rustls::Error::InvalidMessage(_) => "the server does not speak TLS on this port".to_owned(),
        other => format!("TLS failed: {other}"),
    }
}

fn describe_certificate(error: &CertificateError) -> String {
    use CertificateError as E;
    match error {
        E::UnknownIssuer | E::BadSignature => {
            "the server's certificate is not trusted: set ca_file to the CA that signed it, \
             or to the certificate itself"
                .to_owned()
        }
        E::ExpiredContext { not_after, .. } => {
            format!("the server's certificate expired at {}", date(*not_after))
        }
        E::NotValidYetContext { not_before, .. } => format!(
            "the server's certificate is not valid before {}: is this machine's clock right?",
            date(*not_before)
        ),
        E::NotValidForNameContext {
            expected,
            presented,
        } if presented.is_empty() => format!(
            "the server's certificate names no host: issue one with {} as a subjectAltName",
            expected.to_str()
        ),
        E::NotValidForNameContext {
            expected,
            presented,
        } => format!(
            "the server's certificate is not for {}, but for {}",
            expected.to_str(),
            presented.join(", ")
        ),
        other if is_webpki(other, "UnsupportedCertVersion") => {
            "the certificate is X.509 version 1: issue one with a subjectAltName".to_owned()
        }
        other => format!("the certificate cannot be used: {other}"),
    }
}

fn date(time: UnixTime) -> jiff::Timestamp {
    i64::try_from(time.as_secs())
        .ok()
        .and_then(|seconds| jiff::Timestamp::from_second(seconds).ok())
        .unwrap_or(jiff::Timestamp::MAX)
}

/// rustls passes some of webpki's errors through without a variant of its own.
fn is_webpki(error: &CertificateError, variant: &str) -> bool {
    matches!(error, CertificateError::Other(other) if format!("{:?}", other.0) == variant)
}

fn read_certificates(
    key: &'static str,
    path: &Path,
) -> Result<Vec<CertificateDer<'static>>, FileError> {
    const DER_SEQUENCE: [u8; 2] = [0x30, 0x82];
    let bytes = fs::read(path).map_err(|error| FileError::new(key, path, error))?;
    if bytes.starts_with(&DER_SEQUENCE) {
        return Ok(vec![bytes.into()]);
    }
    let certificates = CertificateDer::pem_slice_iter(without_bom(&bytes))
        .collect::<Result<Vec<_>, _>>()
        .map_err(|error| FileError::new(key, path, format!("is damaged: {error}")))?;
    if certificates.is_empty() {
        return Err(FileError::new(key, path, "holds no PEM certificate"));
    }
    Ok(certificates)
}

fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, FileError> {
    let bytes = fs::read(path).map_err(|error| FileError::new("key_file", path, error))?;
    // The parser's own error can quote a line of the key.
    PrivateKeyDer::from_pem_slice(without_bom(&bytes)).map_err(|_| {
        FileError::new(
            "key_file",
            path,
            "holds no PEM private key without a passphrase",
        )
    })
}

fn without_bom(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes)
}

/// What a `ca_file` holds.
#[derive(Debug)]
struct OwnTrust {
    roots: RootCertStore,
    certificates: Vec<CertificateDer<'static>>,
}

impl OwnTrust {
    fn read(path: &Path) -> Result<Self, FileError> {
        let certificates = read_certificates("ca_file", path)?;
        let mut roots = RootCertStore::empty();
        let (usable, _) = roots.add_parsable_certificates(certificates.iter().cloned());
        if usable == 0 {
            return Err(FileError::new(
                "ca_file",
                path,
                "holds no readable certificate",
            ));
        }
        Ok(Self {
            roots,
            certificates,
        })
    }
}

/// The usual checks, but that a server may show the very certificate that `ca_file` holds.
///
/// `openssl req -x509` and `prosodyctl cert generate` mark such a certificate as a CA, and webpki
/// refuses a CA in a server's place.
#[derive(Debug)]
struct Verifier {
    own: Option<OwnTrust>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        end_entity: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        server_name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        use rustls::Error::InvalidCertificate;
        let (roots, pinned) = match &self.own {
            Some(own) => (&own.roots, own.certificates.contains(end_entity)),
            None => (&*SYSTEM_ROOTS, false),
        };
        let certificate = ParsedCertificate::try_from(end_entity)?;
        let algorithms = PROVIDER.signature_verification_algorithms.all;
        // webpki checks the dates first, so neither error below hides an expired certificate.
        match verify_server_cert_signed_by_trust_anchor(
            &certificate,
            roots,
            intermediates,
            now,
            algorithms,
        ) {
            Err(InvalidCertificate(error))
                if error == CertificateError::UnknownIssuer
                    || is_webpki(&error, "CaUsedAsEndEntity") =>
            {
                if !pinned {
                    return Err(CertificateError::UnknownIssuer.into());
                }
            }
            other => other?,
        }
        match verify_server_name(&certificate, server_name) {
            // A certificate with only a common name: the pin alone identifies its server.
            Err(InvalidCertificate(CertificateError::NotValidForNameContext {
                presented, ..
            })) if pinned && presented.is_empty() => {}
            other => other?,
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let algorithms = &PROVIDER.signature_verification_algorithms;
        verify_tls12_signature(message, certificate, signature, algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let algorithms = &PROVIDER.signature_verification_algorithms;
        verify_tls13_signature(message, certificate, signature, algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        PROVIDER
            .signature_verification_algorithms
            .supported_schemes()
    }
}

#[cfg(test)]
mod tests {
    use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair, date_time_ymd};

    use super::*;

    fn self_signed(names: &[&str], last_year: i32) -> rcgen::Certificate {
        let names: Vec<String> = names.iter().map(|&name| name.to_owned()).collect();
        let mut params = CertificateParams::new(names).unwrap();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.not_after = date_time_ymd(last_year, 1, 1);
        params.self_signed(&KeyPair::generate().unwrap()).unwrap()
    }

    fn verify(trusted: &rcgen::Certificate, shown: &rcgen::Certificate) -> Result<(), String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        let saved_on_windows = format!("\u{feff}{}", trusted.pem().replace('\n', "\r\n"));
        fs::write(&file, saved_on_windows).unwrap();
        let own = Some(OwnTrust::read(file.path()).unwrap());
        let name = ServerName::try_from("localhost").unwrap();
        Verifier { own }
            .verify_server_cert(shown.der(), &[], &name, &[], UnixTime::now())
            .map(drop)
            .map_err(|error| explain(&io::Error::other(error)).unwrap())
    }

    #[test]
    fn trusts_the_servers_own_certificate_and_no_other() {
        let own = self_signed(&["localhost"], 4000);
        assert_eq!(verify(&own, &own), Ok(()));
        let other = self_signed(&["localhost"], 4000);
        assert!(verify(&own, &other).unwrap_err().contains("not trusted"));
    }

    #[test]
    fn a_pinned_certificate_still_expires() {
        let old = self_signed(&["localhost"], 2001);
        assert!(verify(&old, &old).unwrap_err().contains("expired at 2001"));
    }

    #[test]
    fn a_pinned_certificate_may_name_no_host_but_not_another() {
        let nameless = self_signed(&[], 4000);
        assert_eq!(verify(&nameless, &nameless), Ok(()));
        let foreign = self_signed(&["other.example"], 4000);
        let error = verify(&foreign, &foreign).unwrap_err();
        assert!(error.contains("not for localhost"), "{error}");
    }
}
