//! Takes connections, with TLS or without.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use crate::error::{Error, Result};
use crate::{Config, Credentials, TlsFiles};

const HANDSHAKE_TIME: Duration = Duration::from_secs(20);

pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    tls: Option<TlsAcceptor>,
    /// They go on side by side, so that a silent client holds up nobody.
    handshakes: JoinSet<Option<(TlsStream<TcpStream>, SocketAddr)>>,
}

impl Listener {
    pub async fn bind(config: &Config) -> Result<Self> {
        let tls = config.tls.as_ref().map(acceptor).transpose()?;
        let (host, port) = (config.host.trim_matches(['[', ']']), config.port);
        let bound = TcpListener::bind((host, port)).await;
        let socket =
            bound.map_err(|error| Error::internal(format!("cannot listen on {host}, port {port}: {error}")))?;
        let address = socket.local_addr()?;
        if tls.is_none() && !address.ip().is_loopback() {
            (config.tell)("warning: without --tls-cert, passwords and guests' data cross the network unencrypted");
        }
        Ok(Self { socket, address, tls, handshakes: JoinSet::new() })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn url(&self, credentials: Option<&Credentials>) -> String {
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        let account = credentials.map(|made| format!("{}:{}@", made.user, made.password)).unwrap_or_default();
        match self.address {
            address if address.ip().is_unspecified() => format!("{scheme}://{account}localhost:{}/", address.port()),
            address => format!("{scheme}://{account}{address}/"),
        }
    }
}

fn acceptor(files: &TlsFiles) -> Result<TlsAcceptor> {
    let fault = |path: &Path, reason: &dyn std::fmt::Display| Error::internal(format!("{}: {reason}", path.display()));
    let read = |path| {
        let text = std::fs::read(path).map_err(|error| fault(path, &error))?;
        Ok::<_, Error>(text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text).to_vec())
    };
    let chain = CertificateDer::pem_slice_iter(&read(&files.certificates)?).collect::<Result<Vec<_>, _>>();
    let chain = chain.ok().filter(|chain| !chain.is_empty());
    let chain = chain.ok_or_else(|| fault(&files.certificates, &"it holds no certificate in PEM form"))?;
    let key = PrivateKeyDer::from_pem_slice(&read(&files.key)?);
    let key = key.map_err(|_| fault(&files.key, &"it holds no unencrypted private key in PEM form"))?;
    #[expect(deprecated, reason = "ring has no post-quantum key exchange, but it is quick to build and needs no cmake")]
    let builder = ServerConfig::builder_with_provider(Arc::new(ring::default_provider()));
    let config = builder
        .with_safe_default_protocol_versions()
        .map_err(Error::internal)?
        .with_no_client_auth()
        .with_single_cert(chain, key);
    let config = config.map_err(|error| fault(&files.key, &format!("it does not suit the certificate: {error}")))?;
    Ok(Arc::new(config).into())
}

impl axum::serve::Listener for Listener {
    type Io = Either<TcpStream, TlsStream<TcpStream>>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        loop {
            tokio::select! {
                (stream, peer) = axum::serve::Listener::accept(&mut self.socket) => {
                    // Keys and small answers must not wait for more.
                    let _ = stream.set_nodelay(true);
                    let Some(tls) = &self.tls else { return (Either::Left(stream), peer) };
                    let handshake = timeout(HANDSHAKE_TIME, tls.accept(stream));
                    self.handshakes.spawn(async move { Some((handshake.await.ok()?.ok()?, peer)) });
                }
                Some(done) = self.handshakes.join_next() => {
                    if let Ok(Some((stream, peer))) = done {
                        return (Either::Right(stream), peer);
                    }
                }
            }
        }
    }

    fn local_addr(&self) -> std::io::Result<SocketAddr> {
        Ok(self.address)
    }
}
