//! A client process that is stopped, as a phone stops an app.

use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::*;

const SERVER_TIMEOUT: Duration = Duration::from_millis(1500);

/// Stops a client that holds idle streams, and returns what it finds the moment that it runs again.
async fn stop_pool(server: Config, client_timeout: Duration, stop: Duration) -> io::Result<String> {
    let server: Endpoint = endpoint(&server.peer_timeout(SERVER_TIMEOUT)).await?;
    let mut child: Child = Command::new(env!("CARGO_BIN_EXE_odd-process"))
        .args(["pool", &server.local_addr()?.to_string(), &client_timeout.as_millis().to_string()])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    let (id, mut streams) = (Pid::from_raw(child.id() as i32), Vec::new());
    for _ in 0..4 {
        let (mut stream, _) = server.accept().await?;
        stream.read_u8().await?;
        streams.push(stream);
    }
    sleep(MOMENT).await;
    kill(id, Signal::SIGSTOP)?;
    sleep(MOMENT).await;
    // These wait in the client's sockets.
    streams[2].write_all(b"news").await?;
    streams[3].write_all(b"last").await?;
    streams.pop();
    sleep(stop).await;
    child.stdin = None;
    kill(id, Signal::SIGCONT)?;
    let output = tokio::task::spawn_blocking(move || child.wait_with_output()).await??;
    Ok(String::from_utf8_lossy(&output.stdout).trim().replace('\n', ", "))
}

#[test]
fn streams_that_the_server_has_given_up_have_ended_before_a_pool_can_use_them() {
    on_current_thread(async || {
        // The client goes by the server's timeout, whatever its own.
        let stop = |timeout: Duration| stop_pool(Config::new(), timeout, SERVER_TIMEOUT * 4 / 3);
        let found = tokio::try_join!(stop(SERVER_TIMEOUT), stop(10 * PATIENCE))?;
        for found in [found.0, found.1] {
            // The server's reset may come first, in answer to an acknowledgement.
            let found: String = found.replace("ConnectionReset", "TimedOut");
            assert_eq!(found, "read TimedOut, write TimedOut, news TimedOut, last end");
        }
        Ok(())
    });
}

#[test]
fn a_client_that_was_granted_more_keeps_its_idle_streams() {
    on_current_thread(async || {
        let server: Config = Config::new().max_idle_timeout(10 * PATIENCE);
        let found: String = stop_pool(server, 10 * PATIENCE, SERVER_TIMEOUT * 4 / 3).await?;
        assert!(found.starts_with("read WouldBlock, write ok"), "{found}");
        Ok(())
    });
}
