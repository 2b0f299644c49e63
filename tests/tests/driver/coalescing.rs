//! While a steady flow arrives, a timer wakes the port's task in place of each packet.

use penstock::seam::Host;
use penstock_tests::faulty::FaultyNetwork;

use crate::*;

/// A reader and a writer that is held to a rate which any build can keep up, packet by packet.
async fn slow_pair(network: &FaultyNetwork, reader: &Config) -> io::Result<[TcpStream; 2]> {
    let writer = endpoint(&small_packets().offload(false).rate_cap(30_000_000)).await?;
    let reader = Host::new(network.clone()).scope(endpoint(reader)).await?;
    connect(&reader, &writer).await.map(Into::into)
}

/// Moves checked bytes without a pause, until `is_enough` of the count so far.
async fn flow(
    [reader, writer]: &mut [TcpStream; 2],
    mut is_enough: impl FnMut(usize) -> bool,
) -> io::Result<()> {
    // The reader is a block behind, so that the writer never runs dry.
    let (block, mut received, mut count) = (payload(32 * KIB), vec![0; 32 * KIB], 0);
    writer.write_all(&block).await?;
    while !is_enough(count) {
        tokio::try_join!(writer.write_all(&block), reader.read_exact(&mut received))?;
        assert!(received == block);
        count += block.len();
    }
    Ok(())
}

#[test]
fn a_steady_flow_arrives_whole_and_its_end_puts_the_socket_back() {
    for runtime in [current_thread, multi_thread] {
        watched(move || {
            let runtime = runtime();
            let work = runtime.spawn(async {
                let network = FaultyNetwork::default();
                let mut pair = slow_pair(&network, &Config::new()).await?;
                let mut blocks_on_timer = 0;
                flow(&mut pair, |_| {
                    blocks_on_timer += u32::from(network.faults().is_detached);
                    blocks_on_timer == 10
                })
                .await?;
                let [mut reader, mut writer] = pair;
                let mut rest = vec![0; 32 * KIB];
                reader.read_exact(&mut rest).await?;
                assert_payload(&rest, 32 * KIB);
                eventually(|| !network.faults().is_detached).await;
                converse(&mut reader, &mut writer).await
            });
            runtime.block_on(work)?
        });
    }
}

#[test]
fn without_offload_every_packet_is_read_at_once() {
    on_current_thread(async || {
        let network = FaultyNetwork::default();
        let mut pair = slow_pair(&network, &Config::new().offload(false)).await?;
        flow(&mut pair, |count| {
            assert!(!network.faults().is_detached);
            count >= 3 * MIB / 4
        })
        .await
    });
}
