//! The least that a checksummed stream over UDP must do: a copy and a CRC-32C on each side, and
//! full GSO and GRO batches. There are no acknowledgements, and what is lost stays lost.

use std::io::IoSliceMut;
use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use penstock_wire::{CHECKSUM_LEN, MAGIC, intact_len, seal_batch};
use quinn_udp::{RecvMeta, Transmit, UdpSocketState};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use super::task::wait_for_start;
use crate::control::Ready;
use crate::tally::Tally;
use crate::{pattern, reply};

const LARGEST_BATCH: usize = 65_507;
const IP_AND_UDP_HEADERS: usize = 28;
const OFFSET: usize = 8;
const BATCHES_PER_READ: usize = 4;

pub async fn send(socket: UdpSocket, to: SocketAddr, mtu: usize, tally: &Tally) -> Result<()> {
    let state = UdpSocketState::new((&socket).into())?;
    let size = (mtu - IP_AND_UDP_HEADERS).min(LARGEST_BATCH);
    let mut batch = vec![0; size * (LARGEST_BATCH / size).min(state.max_gso_segments())];
    let mut offset = 0u64;
    wait_for_start(tally).await;
    loop {
        for packet in batch.chunks_mut(size) {
            let (magic, covered) = packet[..size - CHECKSUM_LEN].split_at_mut(MAGIC.len());
            let (header, payload) = covered.split_at_mut(OFFSET);
            magic.copy_from_slice(&MAGIC);
            header.copy_from_slice(&offset.to_le_bytes());
            payload.copy_from_slice(pattern::at(offset, payload.len()));
            offset += payload.len() as u64;
        }
        seal_batch(&mut batch, size);
        let transmit = Transmit {
            destination: to,
            ecn: None,
            contents: &batch,
            segment_size: (batch.len() > size).then_some(size),
            src_ip: None,
        };
        let send = || state.try_send((&socket).into(), &transmit);
        socket.async_io(Interest::WRITABLE, send).await.context("send")?;
    }
}

pub async fn receive(socket: UdpSocket, tally: &Tally) -> Result<()> {
    let state = UdpSocketState::new((&socket).into())?;
    let mut batches = [(); BATCHES_PER_READ].map(|()| vec![0; 1 << 16]);
    let mut details = [RecvMeta::default(); BATCHES_PER_READ];
    let mut readers_buffer = vec![0; 1 << 16];
    reply::ready(Ready { port: socket.local_addr()?.port(), ..Ready::default() });
    loop {
        let receive = || {
            let mut slices = batches.each_mut().map(|batch| IoSliceMut::new(batch));
            state.recv((&socket).into(), &mut slices, &mut details)
        };
        let count = socket.async_io(Interest::READABLE, receive).await.context("receive")?;
        for (batch, detail) in batches.iter().zip(&details).take(count) {
            let (batch, size, mut filled) = (&batch[..detail.len], detail.stride.max(1), 0);
            ensure!(intact_len(batch, size) == batch.len(), "wrong CRC");
            for packet in batch.chunks(size) {
                filled += unpack(packet, &mut readers_buffer[filled..])?;
            }
            tally.add(0, filled);
        }
    }
}

fn unpack(packet: &[u8], readers_buffer: &mut [u8]) -> Result<usize> {
    let covered = &packet[MAGIC.len()..packet.len() - CHECKSUM_LEN];
    let (offset, payload) = covered.split_first_chunk::<OFFSET>().context("a short packet")?;
    let copy = &mut readers_buffer[..payload.len()];
    copy.copy_from_slice(payload);
    pattern::check(u64::from_le_bytes(*offset), std::hint::black_box(copy))?;
    Ok(payload.len())
}
