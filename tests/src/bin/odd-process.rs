//! A process for the tests, which forks, is stopped or exits at an awkward moment.
//!
//! Usage: `odd-process (fork ADDRESS PAUSE_MS | converse | pool ADDRESS TIMEOUT_MS | exit-beside-echo)`

use std::error::Error;
use std::io;
use std::time::Duration;

use penstock::Config;
use penstock::net::{TcpListener, TcpStream};
use penstock_tests::{MIB, PATIENCE, converse, current_thread, payload, stays_pending};
use tokio::io::AsyncWriteExt;

async fn pair() -> io::Result<(TcpStream, TcpStream)> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    Ok((TcpStream::connect(listener.local_addr()?).await?, listener.accept().await?.0))
}

/// Sends a byte, forks after a pause, and has the child send a mebibyte and exit at once.
#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "forking is what is tested")]
fn fork(address: &str, pause: Duration) -> Result<(), Box<dyn Error>> {
    use nix::sys::wait::{WaitStatus, waitpid};
    use nix::unistd::ForkResult;

    let send = |len: usize| {
        current_thread()
            .block_on(async { TcpStream::connect(address).await?.write_all(&payload(len)).await })
    };
    send(1)?;
    std::thread::sleep(pause);
    // SAFETY: the only other thread is Penstock's, and glibc keeps its allocator usable in a child.
    match unsafe { nix::unistd::fork() }? {
        ForkResult::Child => Ok(send(MIB)?),
        ForkResult::Parent { child } if waitpid(child, None)? == WaitStatus::Exited(child, 0) => {
            Ok(())
        }
        ForkResult::Parent { .. } => Err("the child failed".into()),
    }
}

/// Prints a line when both ends are open, and uses them again after a rest.
async fn converse_after_a_rest() -> io::Result<()> {
    penstock::set_default_config(Config::new().peer_timeout(Duration::from_secs(2)))?;
    let (mut client, mut server) = pair().await?;
    converse(&mut client, &mut server).await?;
    println!();
    tokio::time::sleep(Duration::from_secs(3)).await;
    converse(&mut client, &mut server).await
}

/// Holds four idle streams until its input ends, and prints what its first calls on each then give.
async fn pool(address: &str, timeout: Duration) -> io::Result<()> {
    penstock::set_default_config(Config::new().peer_timeout(timeout).exit_wait(Duration::ZERO))?;
    let mut streams: Vec<TcpStream> = Vec::new();
    for _ in 0..4 {
        let mut stream = TcpStream::connect(address).await?;
        stream.write_u8(0).await?;
        streams.push(stream);
    }
    io::stdin().read_line(&mut String::new())?;
    let show = |result: io::Result<usize>| match result {
        Ok(0) => "end".to_owned(),
        Ok(_) => "ok".to_owned(),
        Err(error) => format!("{:?}", error.kind()),
    };
    let (read, written) = (streams[0].try_read(&mut [0]), streams[1].try_write(b"request"));
    println!("read {}\nwrite {}", show(read), show(written));
    for stream in &streams[2..] {
        let mut bytes: Vec<u8> = Vec::with_capacity(64);
        let _ = stream.try_read_buf(&mut bytes);
        println!("{} {}", String::from_utf8_lossy(&bytes), show(stream.try_read(&mut [0])));
    }
    Ok(())
}

async fn exit_beside_echo() -> io::Result<()> {
    penstock::set_default_config(Config::new().exit_wait(2 * PATIENCE))?;
    let (mut client, mut server) = pair().await?;
    tokio::spawn(async move {
        let (mut reader, mut writer) = server.split();
        tokio::io::copy(&mut reader, &mut writer).await
    });
    while !stays_pending(client.write_all(&payload(MIB))).await {}
    std::process::exit(0)
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<&str>>()[..] {
        #[cfg(target_os = "linux")]
        ["fork", address, pause] => fork(address, Duration::from_millis(pause.parse()?)),
        ["converse"] => Ok(current_thread().block_on(converse_after_a_rest())?),
        ["pool", address, timeout] => {
            Ok(current_thread().block_on(pool(address, Duration::from_millis(timeout.parse()?)))?)
        }
        ["exit-beside-echo"] => Ok(current_thread().block_on(exit_beside_echo())?),
        _ => Err("usage: odd-process (fork ADDRESS PAUSE_MS | converse | pool ADDRESS TIMEOUT_MS | exit-beside-echo)".into()),
    }
}
