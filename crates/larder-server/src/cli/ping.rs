//! `larder ping`: asks a server on this machine for `/healthz`.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::sync::{Arc, mpsc};

use anyhow::{Context, Result, anyhow, bail};
use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::{
    ClientConfig, ClientConnection, DigitallySignedStruct, Error, SignatureScheme, StreamOwned,
};

use super::flags::Ping;

pub fn run(flags: &Ping, expects_tls: bool) -> Result<()> {
    let ip = match flags.bind.iter().flat_map(|host| host.ips()).next() {
        Some(IpAddr::V6(Ipv6Addr::UNSPECIFIED)) => Ipv6Addr::LOCALHOST.into(),
        Some(ip) if !ip.is_unspecified() => ip,
        _ => Ipv4Addr::LOCALHOST.into(),
    };
    let (address, (sender, receiver)) = (SocketAddr::new(ip, flags.port), mpsc::channel());
    // TLS may have been given to the server in flags, which cannot be seen from here.
    let either_way = move || {
        ask(address, expects_tls).or_else(|first| ask(address, !expects_tls).or(Err(first)))
    };
    std::thread::spawn(move || sender.send(either_way()));
    let answer = receiver.recv_timeout(flags.timeout);
    let status =
        answer.map_err(|_| anyhow!("it took over {:?}", flags.timeout)).and_then(|status| status);
    match &status.with_context(|| format!("no answer from {address} (--bind, --port)"))? {
        b"200" => Ok(writeln!(io::stdout(), "ready")?),
        b"503" => bail!("the server at {address} is not ready: it is loading its snapshot"),
        status => bail!("the server at {address} answered {}", status.escape_ascii()),
    }
}

fn ask(address: SocketAddr, uses_tls: bool) -> Result<[u8; 3]> {
    let stream = TcpStream::connect(address)?;
    if !uses_tls {
        return status(stream, address);
    }
    let config = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(AnyCertificate))
        .with_no_client_auth();
    let session = ClientConnection::new(Arc::new(config), address.ip().into())?;
    status(StreamOwned::new(session, stream), address)
}

fn status(mut stream: impl Read + Write, address: SocketAddr) -> Result<[u8; 3]> {
    let request = format!("GET /healthz HTTP/1.1\r\nhost: {address}\r\nconnection: close\r\n\r\n");
    stream.write_all(request.as_bytes())?;
    let mut reply = Vec::new();
    // All of it, since to close with bytes unread would reset the connection.
    let read = stream.take(4096).read_to_end(&mut reply);
    match reply.strip_prefix(b"HTTP/1.1 ").and_then(<[u8]>::first_chunk) {
        Some(status) => Ok(*status),
        None => Err(read.map_or_else(Into::into, |_| anyhow!("the reply is not HTTP"))),
    }
}

/// A certificate seldom names a loopback address, and a ping sends no secret.
#[derive(Debug)]
struct AnyCertificate;

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        aws_lc_rs::default_provider().signature_verification_algorithms.supported_schemes()
    }
}
