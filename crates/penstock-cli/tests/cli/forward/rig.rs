//! Forwarders, and the sockets at their ends.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use socket2::SockRef;

use crate::support::BINARY;

pub const PATIENCE: Duration = Duration::from_secs(30);

/// A child that does not outlive a failed test.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Forwarder {
    process: Process,
    lines: Receiver<String>,
    pub address: SocketAddr,
}

impl Forwarder {
    pub fn start(arguments: &str) -> Self {
        // Under the soft limit on descriptors that most systems start with, or less.
        let limited = ["sh", "-c", "ulimit -Sn 256 && exec \"$@\"", "sh", BINARY, "forward"];
        let words: &[&str] = if cfg!(unix) { &limited } else { &limited[4..] };
        let mut command = Command::new(words[0]);
        command.args(&words[1..]);
        command.args(arguments.split_whitespace()).stdin(Stdio::null()).stderr(Stdio::piped());
        let mut process = Process(command.spawn().unwrap());
        let (log, (sender, lines)) = (process.0.stderr.take().unwrap(), mpsc::channel());
        std::thread::spawn(move || {
            BufReader::new(log).lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        let first: String = lines.recv_timeout(PATIENCE).unwrap();
        let has_key: bool = arguments.contains("--key");
        let guard: &str =
            if has_key { "with a key" } else { "with no encryption or authentication" };
        assert!(first.ends_with(guard), "{first}");
        Self { process, lines, address: address_in(&first) }
    }

    #[track_caller]
    pub fn logs(&self, words: &[&str]) {
        let line: String = self.lines.recv_timeout(PATIENCE).expect("a line in the log");
        assert!(words.iter().all(|word| line.contains(word)), "{words:?}: {line}");
    }

    #[cfg(unix)]
    pub fn terminate(&self) {
        let signal = format!("kill -TERM {}", self.process.0.id());
        assert!(Command::new("sh").args(["-c", &signal]).status().unwrap().success());
    }

    pub fn kill(&mut self) {
        self.process.0.kill().unwrap();
        self.process.0.wait().unwrap();
    }

    #[cfg(unix)]
    #[track_caller]
    pub fn exit_code(&mut self) -> Option<i32> {
        let began = std::time::Instant::now();
        while self.process.0.try_wait().unwrap().is_none() {
            assert!(began.elapsed() < PATIENCE, "it did not end");
            std::thread::sleep(Duration::from_millis(5));
        }
        self.process.0.wait().unwrap().code()
    }
}

/// Where a forwarder says that it listens.
pub fn address_in(first_line: &str) -> SocketAddr {
    first_line.split_once("://").unwrap().1.split(' ').next().unwrap().parse().unwrap()
}

/// TCP in, Penstock between, and TCP out.
pub struct Tunnel {
    pub near: Forwarder,
    pub far: Forwarder,
}

impl Tunnel {
    pub fn to(server: SocketAddr, flags: &str) -> Self {
        let far = Forwarder::start(&format!("penstock://127.0.0.1:0 tcp://{server} {flags}"));
        let near =
            Forwarder::start(&format!("tcp://127.0.0.1:0 penstock://{} {flags}", far.address));
        Self { near, far }
    }

    pub fn with_server(flags: &str) -> (Self, TcpListener) {
        let server: TcpListener = listener();
        (Self::to(server.local_addr().unwrap(), flags), server)
    }

    pub fn dial(&self) -> TcpStream {
        impatient(TcpStream::connect(self.near.address).unwrap())
    }

    /// The client's end and the server's, which have exchanged a word.
    pub fn connect(&self, server: &TcpListener) -> [TcpStream; 2] {
        let (client, accepted) = (self.dial(), accept(server));
        pass(&accepted, &client, b"hello");
        [client, accepted]
    }
}

/// On Linux the timeout applies to accepting too.
pub fn listener() -> TcpListener {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    SockRef::from(&listener).listen(1024).unwrap();
    SockRef::from(&listener).set_read_timeout(Some(PATIENCE)).unwrap();
    listener
}

pub fn accept(listener: &TcpListener) -> TcpStream {
    impatient(listener.accept().unwrap().0)
}

fn impatient(stream: TcpStream) -> TcpStream {
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_write_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// Bytes in which no stretch repeats another.
pub fn pattern(len: usize) -> Vec<u8> {
    let words: Vec<[u8; 8]> = (0..len.div_ceil(8) as u64).map(u64::to_le_bytes).collect();
    words.as_flattened()[..len].to_vec()
}

#[track_caller]
pub fn pass(mut from: &TcpStream, mut to: &TcpStream, words: &[u8]) {
    from.write_all(words).unwrap();
    let mut heard: Vec<u8> = vec![0; words.len()];
    to.read_exact(&mut heard).unwrap();
    assert_eq!(heard, words);
}

pub fn read_all(mut stream: &TcpStream) -> io::Result<Vec<u8>> {
    let mut bytes: Vec<u8> = Vec::new();
    stream.read_to_end(&mut bytes).map(|_| bytes)
}

pub fn reset(stream: TcpStream) {
    SockRef::from(&stream).set_linger(Some(Duration::ZERO)).unwrap();
}

#[track_caller]
pub fn assert_reset(stream: &TcpStream) {
    let ending = read_all(stream).map(|bytes| bytes.len()).map_err(|error| error.kind());
    assert_eq!(ending, Err(ErrorKind::ConnectionReset));
}
