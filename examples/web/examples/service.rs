//! axum with TLS on one port, for Penstock and for TCP. Our client and curl both reach it.
//! It needs penstock's features `axum-0_8`, `hyper-1` and `rustls-0_23`, and tokio's `signal`.

use std::io;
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
use penstock::net::{TcpListener, TcpSocket};
use penstock::tls::TlsListener;
use penstock::{Config, Transport};
use tokio::task::JoinHandle;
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

/// The next version can listen here too, before this one stops.
fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    #[cfg(target_os = "linux")]
    socket.set_reuseport(true)?;
    socket.bind(address)?;
    socket.listen(1024)
}

/// Await the task before `main` returns. After the signal, it ends with the last request.
fn serve(listener: TcpListener, tls: ServerConfig) -> io::Result<JoinHandle<io::Result<()>>> {
    #[cfg(unix)]
    let mut stop = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
    #[cfg(windows)]
    let mut stop = tokio::signal::windows::ctrl_c()?;

    let listener = TlsListener::new(listener, Arc::new(tls))?;
    let greet = async |ConnectInfo(Carrier(transport))| format!("hello over {transport:?}");
    let app = Router::new().route("/", get(greet));
    let server = axum::serve(listener, app.into_make_service_with_connect_info::<Carrier>())
        .with_graceful_shutdown(async move { _ = stop.recv().await });
    Ok(tokio::spawn(server.into_future()))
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
    let listener: TcpListener = listen("127.0.0.1:0".parse()?)?;
    let url = format!("https://{}/", listener.local_addr()?);
    let serving = serve(listener, server)?;

    let answers = [fetch(&url, client).await?, curl(&url, &certificate).await?];
    assert_eq!(answers, ["hello over Penstock", "hello over Tcp"]);
    println!("hyper: {}\ncurl: {}", answers[0], answers[1]);

    // As a service manager would.
    if cfg!(unix) {
        Command::new("sh").args(["-c", "kill -TERM $PPID"]).status()?;
        serving.await??;
    }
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
