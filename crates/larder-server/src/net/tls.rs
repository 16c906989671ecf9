//! The server's certificate and key.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use arc_swap::ArcSwap;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{Error, ServerConfig};

use crate::text;

const LONGEST_FILE: usize = 4 << 20;

#[derive(Clone)]
pub struct Files {
    pub chain: PathBuf,
    pub key: PathBuf,
}

pub struct Tls {
    files: Files,
    config: ArcSwap<ServerConfig>,
}

impl Tls {
    pub fn new(files: Files) -> Result<Self> {
        Ok(Self { config: files.load()?.into(), files })
    }

    /// Connections that are open keep the earlier certificate.
    pub fn reload(&self) -> Result<()> {
        self.files.load().map(|config| self.config.store(config))
    }

    pub(super) fn acceptor(&self) -> TlsAcceptor {
        self.config.load_full().into()
    }
}

impl Files {
    fn load(&self) -> Result<Arc<ServerConfig>> {
        let Self { chain, key } = self;
        let certificates = read_chain(chain)
            .with_context(|| format!("cannot read certificates from {chain:?} (--tls-cert)"))?;
        let secret = read_key(key)
            .with_context(|| format!("cannot read a private key from {key:?} (--tls-key)"))?;
        let is_version_1 = is_version_1(&certificates[0]);
        let config = ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(certificates, secret);
        config.map(Arc::new).map_err(|error| match error {
            Error::InconsistentKeys(_) => anyhow!(
                "the key in {key:?} (--tls-key) is not that of the first certificate in {chain:?} \
                 (--tls-cert)"
            ),
            Error::InvalidCertificate(_) if is_version_1 => anyhow!(
                "the certificate in {chain:?} (--tls-cert) is X.509 version 1; issue it again with \
                 a subjectAltName, which makes it version 3"
            ),
            Error::InvalidCertificate(why) => {
                anyhow!("the certificate in {chain:?} (--tls-cert) is not valid: {why}")
            }
            _ => anyhow!(
                "cannot use the key in {key:?} (--tls-key), which must be RSA of 2048 bits or more, \
                 ECDSA or Ed25519: {error}"
            ),
        })
    }
}

/// Text outside the PEM blocks may be in any encoding, and pasted blocks are often indented.
fn read_pem(path: &Path) -> Result<String> {
    let bytes = text::read_file(path, LONGEST_FILE)?;
    let pem = text::decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes));
    ensure!(!pem.trim().is_empty(), "it is empty");
    ensure!(pem.contains("-----BEGIN "), "it is not PEM; DER and PKCS #12 must be converted");
    let trim = |line: &str| line.trim().trim_start_matches('\u{feff}').to_owned() + "\n";
    Ok(pem.replace("----------", "-----\n-----").split(['\r', '\n']).map(trim).collect())
}

fn read_chain(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let chain: Vec<_> =
        CertificateDer::pem_slice_iter(read_pem(path)?.as_bytes()).collect::<Result<_, _>>()?;
    ensure!(!chain.is_empty(), "it holds no certificate");
    Ok(chain)
}

fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    let pem = read_pem(path)?;
    if pem.contains("BEGIN ENCRYPTED") || pem.contains("4,ENCRYPTED") {
        bail!("it is encrypted; remove its passphrase with 'openssl pkey'");
    }
    ensure!(pem.contains("PRIVATE KEY-----"), "it holds none");
    Ok(PrivateKeyDer::from_pem_slice(pem.as_bytes())?)
}

/// Inside two sequences, version 1 starts with its serial number, an integer. Later versions start
/// with a tagged field.
fn is_version_1(der: &[u8]) -> bool {
    fn content(der: &[u8]) -> Option<&[u8]> {
        der.get(2 + usize::from(der.get(1)?.saturating_sub(0x80))..)
    }
    content(der).and_then(content).is_some_and(|fields| fields.first() == Some(&2))
}
