//! The background thread's wake-ups, and leaks, as `/proc` shows them.

use std::fs;

use crate::costs::bytes_in_use;
use crate::process::alone;
use crate::*;

/// How many times the background thread has gone to sleep, if it exists.
pub fn thread_sleeps() -> Option<u64> {
    fs::read_dir("/proc/self/task").ok()?.flatten().find_map(|task| {
        let status = fs::read_to_string(task.path().join("status")).ok()?;
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
        field("Name:").filter(|&name| name == "penstock")?;
        field("voluntary_ctxt_switches:")?.parse().ok()
    })
}

async fn sleeps() -> u64 {
    eventually(|| thread_sleeps().is_some()).await;
    thread_sleeps().expect("the thread lives while a socket does")
}

fn count(directory: &str) -> usize {
    fs::read_dir(directory).expect("/proc is mounted").count()
}

#[test]
fn the_thread_does_not_wake_for_each_packet_of_a_served_socket() {
    alone(|| {
        on_current_thread(async || {
            let (mut client, mut server) = pair(&Config::new()).await?;
            let (before, began) = (sleeps().await, Instant::now());
            for number in 0..5000 {
                client.write_u32(number).await?;
                let heard = server.read_u32().await?;
                server.write_u32(heard).await?;
                assert_eq!(client.read_u32().await?, number);
            }
            let (sleeps, millis) = (sleeps().await - before, began.elapsed().as_millis() as u64);
            println!("{sleeps} wake-ups for 10,000 packets in {millis} ms");
            // Its timers and checks go by the clock, so a slow run has more of them.
            assert!(sleeps < 100 + millis);
            Ok(())
        })
    });
}

#[test]
fn the_thread_does_not_tick_when_all_is_idle() {
    alone(|| {
        on_current_thread(async || {
            let (mut client, mut server) = pair(&Config::new()).await?;
            transfer(&mut client, &mut server, MIB).await?;
            let mut before = 0;
            while std::mem::replace(&mut before, sleeps().await) != before {
                sleep(Duration::from_millis(1100)).await;
            }
            converse(&mut client, &mut server).await
        })
    });
}

/// Opens streams, and ends them in every way there is.
async fn churn(listener: &TcpListener) -> io::Result<()> {
    let address = listener.local_addr()?;
    for way in (0..5).cycle().take(100) {
        let mut client = TcpStream::connect(address).await?;
        let (mut server, _) = listener.accept().await?;
        transfer(&mut client, &mut server, 20 * KIB).await?;
        match way {
            0 => drop(client),
            1 => drop(server),
            2 => client.set_zero_linger()?,
            3 => server.write_all(b"unread").await?,
            _ => assert!(TcpStream::connect(client.local_addr()?).await.is_err()),
        }
    }
    Ok(())
}

#[test]
fn no_task_thread_descriptor_or_buffer_is_left() {
    alone(|| {
        on_current_thread(async || {
            let metrics = tokio::runtime::Handle::current().metrics();
            let held =
                || (metrics.num_alive_tasks(), count("/proc/self/task"), count("/proc/self/fd"));
            let (at_first, mut in_use) = (held(), Vec::with_capacity(3));
            for _ in 0..3 {
                let listener = TcpListener::bind(ANY_PORT).await?;
                assert_ne!(held(), at_first);
                churn(&listener).await?;
                drop(listener);
                eventually(|| held() == at_first).await;
                in_use.push(bytes_in_use());
            }
            println!("bytes in use after each round: {in_use:?}");
            assert!(in_use[2] < in_use[0] + 8 * KIB);
            Ok(())
        })
    });
}

#[test]
fn a_dropped_runtime_leaves_nothing() {
    alone(|| {
        watched(|| {
            let held = || (count("/proc/self/task"), count("/proc/self/fd"));
            // With its signal feature on, tokio's first runtime opens descriptors that it keeps.
            drop(current_thread());
            let (at_first, runtime) = (held(), multi_thread());
            let (mut client, mut server) = runtime.block_on(pair(&Config::new()))?;
            runtime.spawn(async move { client.write_all(&payload(32 * MIB)).await });
            runtime.block_on(server.read_u8())?;
            runtime.spawn(async move {
                let _held = server;
                std::future::pending::<()>().await
            });
            drop(runtime);
            while held() != at_first {
                std::thread::sleep(MOMENT);
            }
            Ok(())
        })
    });
}

#[test]
fn a_listener_forgets_the_streams_that_have_ended() {
    on_current_thread(async || {
        let server = endpoint(&Config::new()).await?;
        for _ in 0..50 {
            let mut client = TcpStream::connect(server.local_addr()?).await?;
            transfer(&mut client, &mut server.accept().await?.0, 20 * KIB).await?;
        }
        eventually(|| server.stats().connections == 0 && server.stats().buffered_bytes == 0).await;
        Ok(())
    });
}

#[test]
fn a_runtime_that_is_running_paces_its_own_streams() {
    alone(|| {
        on_current_thread(async || {
            let (mut client, mut server) = pair(&small_packets().rate_cap(20_000_000)).await?;
            transfer(&mut client, &mut server, 100 * KIB).await?;
            let (before, began) = (sleeps().await, Instant::now());
            transfer(&mut client, &mut server, 2 * MIB).await?;
            let (sleeps, millis) = (sleeps().await - before, began.elapsed().as_millis() as u64);
            // Pacing takes a timer each millisecond.
            assert!(sleeps < millis / 3, "{sleeps} wake-ups in {millis} ms");
            Ok(())
        })
    });
}
