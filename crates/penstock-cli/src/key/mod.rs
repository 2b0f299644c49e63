//! The one key that both ends hold, and the TLS that proves it and encrypts their stream.

mod file;
mod same_key;
mod sealed;

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use penstock::net::TcpStream;
use penstock::tls::TlsStream;
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{PrivateKeyDer, ServerName};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{ClientConfig, ClientConnection, Connection, Error, ServerConfig, ServerConnection};
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

pub use self::file::{KeygenFlags, keygen, read};
use self::same_key::SameKey;
pub use self::sealed::Sealed;

/// What a caller with no key gets, in place of the stream.
pub const KEY_NEEDED: &[u8] = b"penstock: this end needs --key\n";
const HANDSHAKE_TIME: Duration = Duration::from_secs(20);
/// For a silent caller, which may be waiting for a server to speak first.
const TIME_TO_BEGIN: Duration = Duration::from_secs(10);
const HANDSHAKE_RECORD: u8 = 22;

#[derive(Clone, Debug)]
pub struct Key {
    client: Arc<ClientConfig>,
    server: Arc<ServerConfig>,
}

impl Key {
    /// Each end shows the bare public key (RFC 7250), and accepts only its own from the other.
    fn new(private: PrivateKeyDer<'static>) -> Result<Self, Error> {
        #[allow(deprecated, reason = "ring needs only a C compiler, though it is not post-quantum")]
        let provider: Arc<CryptoProvider> = Arc::new(rustls::crypto::ring::default_provider());
        let signer = provider.key_provider.load_private_key(private)?;
        let public: Vec<u8> =
            signer.public_key().ok_or(Error::General("it has no public key".into()))?.to_vec();
        let verifier = Arc::new(SameKey::new(public.clone(), &provider));
        let identity = Arc::new(CertifiedKey::new(vec![public.into()], signer));

        let mut client: ClientConfig = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone())
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(
                identity.clone(),
            )));
        (client.resumption, client.enable_sni) = (Resumption::disabled(), false);
        let mut server: ServerConfig = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(identity)));
        server.send_tls13_tickets = 0;
        Ok(Self { client: client.into(), server: server.into() })
    }

    pub async fn connect(&self, stream: TcpStream) -> io::Result<Sealed> {
        let name: ServerName<'static> = "penstock".try_into().map_err(io::Error::other)?;
        let tls = ClientConnection::new(self.client.clone(), name).map_err(io::Error::other)?;
        shake_hands(stream, tls.into()).await
    }

    pub async fn accept(&self, mut stream: TcpStream) -> io::Result<Sealed> {
        let mut first: [u8; 1] = [0];
        timeout(TIME_TO_BEGIN, stream.peek(&mut first)).await.unwrap_or(Ok(0))?;
        if first != [HANDSHAKE_RECORD] {
            let tell = async {
                stream.write_all(KEY_NEEDED).await?;
                stream.acknowledged().await
            };
            let _ = timeout(TIME_TO_BEGIN, tell).await;
            stream.set_zero_linger()?;
            return Err(io::Error::new(ErrorKind::PermissionDenied, "the peer has no --key"));
        }
        let tls = ServerConnection::new(self.server.clone()).map_err(io::Error::other)?;
        shake_hands(stream, tls.into()).await
    }
}

async fn shake_hands(stream: TcpStream, tls: Connection) -> io::Result<Sealed> {
    stream.set_nodelay(true)?;
    let mut stream = TlsStream::over(stream, tls);
    let outcome = timeout(HANDSHAKE_TIME, stream.handshake()).await;
    outcome.unwrap_or(Err(ErrorKind::TimedOut.into())).map_err(|error| {
        let cause: &str = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(Error::InvalidCertificate(_) | Error::AlertReceived(_)) => {
                "the peer has another key"
            }
            _ => "the peer showed no key; it may lack --key",
        };
        io::Error::new(error.kind(), format!("{cause} ({error})"))
    })?;
    Ok(Sealed::new(stream))
}

/// For a Penstock listener at `local` that has no key.
pub fn warning(local: SocketAddr) -> Option<String> {
    (!local.ip().to_canonical().is_loopback()).then(|| {
        format!(
            "warning: with no --key, whoever can reach {local} can connect, and read the traffic"
        )
    })
}
