//! axum with TLS on one port, for Penstock and for TCP. Our client and curl both reach it.
//! It needs penstock's features `axum-0_8`, `hyper-1` and `rustls-0_23`.

use std::net::SocketAddr;
use std::process::{Command, Output};
use std::sync::Arc;

use axum::Router;
use axum::extract::connect_info::{ConnectInfo, Connected};
use axum::routing::get;
use axum::serve::IncomingStream;
use http_body_util::BodyExt;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use penstock::hyper::Connector;
use penstock::tls::TlsListener;
use penstock::{Config, Transport};
use tokio_rustls::rustls::pki_types::PrivatePkcs8KeyDer;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};

type Failure = Box<dyn std::error::Error>;

/// What a handler is told of its connection.
#[derive(Clone)]
struct Carrier(Transport);

impl Connected<IncomingStream<'_, TlsListener>> for Carrier {
    fn connect_info(stream: IncomingStream<'_, TlsListener>) -> Self {
        Self(stream.io().get_ref().transport())
    }
}

async fn serve(address: &str, tls: ServerConfig) -> Result<SocketAddr, Failure> {
    let listener = TlsListener::bind(address, Arc::new(tls)).await?;
    let address = listener.local_addr()?;
    let greet = async |ConnectInfo(Carrier(transport))| format!("hello over {transport:?}");
    let app = Router::new().route("/", get(greet));
    let server = axum::serve(listener, app.into_make_service_with_connect_info::<Carrier>());
    tokio::spawn(server.into_future());
    Ok(address)
}

async fn fetch(url: &str, tls: ClientConfig) -> Result<String, Failure> {
    let connector = Connector::new().with_tls(Arc::new(tls));
    let client: Client<_, String> = Client::builder(TokioExecutor::new()).build(connector);
    let body = client.get(url.parse()?).await?.into_body().collect().await?.to_bytes();
    Ok(String::from_utf8(body.into())?)
}

async fn curl(url: &str, certificate: &str) -> Result<String, Failure> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, certificate)?;
    let mut curl = Command::new("curl");
    curl.args(["-sS", "--noproxy", "*", "--max-time", "30", url, "--cacert"]).arg(file.path());
    let output: Output = tokio::task::spawn_blocking(move || curl.output()).await??;
    Ok(String::from_utf8([output.stdout, output.stderr].concat())?)
}

/// A server with a new certificate, a client that trusts that one alone, and the same as PEM.
#[allow(deprecated, reason = "ring builds quickly, but has no post-quantum key exchange")]
fn credentials() -> Result<(ServerConfig, ClientConfig, String), Failure> {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()])?;
    let key = PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
    let mut server = ServerConfig::builder()
        .with_no_client_auth()
        .with_single_cert(vec![made.cert.der().clone()], key.into())?;
    let mut roots = RootCertStore::empty();
    roots.add(made.cert.der().clone())?;
    let mut client = ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
    server.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    client.alpn_protocols = server.alpn_protocols.clone();
    Ok((server, client, made.cert.pem()))
}

#[tokio::main]
async fn main() -> Result<(), Failure> {
    penstock::set_default_config(Config::new().tcp_fallback(true))?;
    let (server, client, certificate) = credentials()?;
    let url = format!("https://{}/", serve("127.0.0.1:0", server).await?);

    let answers = [fetch(&url, client).await?, curl(&url, &certificate).await?];
    assert_eq!(answers, ["hello over Penstock", "hello over Tcp"]);
    println!("hyper: {}\ncurl: {}", answers[0], answers[1]);
    Ok(())
}

#[test]
fn runs() -> Result<(), Failure> {
    if Command::new("curl").arg("--version").output().is_err() {
        penstock_skip::skip("curl is not installed");
        return Ok(());
    }
    main()
}
