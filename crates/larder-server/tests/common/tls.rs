//! A certificate for a server, and a client that trusts only that.

use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;

use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::Server;

pub struct Identity(Arc<ClientConfig>);

impl Identity {
    /// Writes the files `cert` and `key`.
    pub fn write(folder: &Path) -> Self {
        let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
        std::fs::write(folder.join("cert"), made.cert.pem()).unwrap();
        std::fs::write(folder.join("key"), made.signing_key.serialize_pem()).unwrap();
        let mut roots = RootCertStore::empty();
        roots.add(made.cert.der().clone()).unwrap();
        let config = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into());
        let config = config.with_safe_default_protocol_versions().unwrap();
        Self(Arc::new(config.with_root_certificates(roots).with_no_client_auth()))
    }

    pub fn connect(
        &self,
        server: &Server,
        scheme: &str,
    ) -> StreamOwned<ClientConnection, TcpStream> {
        let session = ClientConnection::new(self.0.clone(), "localhost".try_into().unwrap());
        StreamOwned::new(session.unwrap(), server.connect(scheme))
    }
}
