//! A writer that never has to wait takes its socket off the reactor. Nothing may be missed for that.

use bytes::Bytes;
use penstock::seam::Host;
use penstock_tests::faulty::FaultyNetwork;

use crate::background::thread_sleeps;
use crate::process::alone;
use crate::*;

/// More than the peer's window, so that the stream is seen to be stalled and takes the rest at once.
const FIRST: usize = 2 * MIB;
const WRITTEN: usize = FIRST + 2 * MIB + 1;

/// Returns a client that has written `WRITTEN` bytes, with its socket off the reactor at this moment.
/// Its peer reads nothing, so that writes take no time even in a slow build.
async fn write_flat_out(network: &FaultyNetwork, server: &Endpoint) -> io::Result<[TcpStream; 2]> {
    let host = Host::new(network.clone());
    loop {
        let mut client = host.scope(TcpStream::connect(server.local_addr()?)).await?;
        let (accepted, _) = server.accept().await?;
        let mut rest = Bytes::from(payload(WRITTEN));
        client.write_all(&rest.split_to(FIRST)).await?;
        sleep(MOMENT).await;
        network.faults().is_detached = false;
        for len in [MIB, MIB, 1] {
            client.write_chunk(&mut rest.split_to(len)).await?;
        }
        if network.faults().is_detached {
            return Ok([client, accepted]);
        }
        client.set_zero_linger()?;
    }
}

async fn read_all(stream: &mut TcpStream) -> io::Result<()> {
    let mut received = vec![0; WRITTEN];
    stream.read_exact(&mut received).await?;
    assert!(received == payload(WRITTEN));
    Ok(())
}

#[test]
fn the_socket_is_put_back_when_the_writer_turns_to_other_things() {
    for runtime in [current_thread, multi_thread] {
        watched(move || {
            let runtime = runtime();
            let work = runtime.spawn(async {
                let (network, server) = (FaultyNetwork::default(), endpoint(&Config::new()).await?);
                let [mut client, mut server] = write_flat_out(&network, &server).await?;
                eventually(|| !network.faults().is_detached).await;
                read_all(&mut server).await?;
                converse(&mut client, &mut server).await
            });
            runtime.block_on(work)?
        });
    }
}

#[test]
fn a_runtime_that_stops_just_then_loses_nothing_and_leaves_no_timer_ticking() {
    alone(|| {
        watched(|| {
            let (parked, running, network) =
                (current_thread(), multi_thread(), FaultyNetwork::default());
            let server = running.block_on(endpoint(&Config::new()))?;
            let [_client, mut server] = parked.block_on(write_flat_out(&network, &server))?;
            running.block_on(read_all(&mut server))?;
            assert!(network.faults().is_detached);
            let mut before = None;
            while std::mem::replace(&mut before, thread_sleeps()) != before {
                std::thread::sleep(Duration::from_millis(1100));
            }
            Ok(())
        })
    });
}
