//! One line of text for a packet. Payload bytes never appear in it.

use std::fmt;

use crate::{Ack, Body, Data, Handshake, Packet, PacketNumber, Repair, Segment, Stage};

impl fmt::Display for Packet<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}>{} {}", self.source, self.destination, self.body)
    }
}

impl fmt::Display for Body<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Segment(segment) => segment.fmt(f),
            Self::Covered(segment) => write!(f, "{segment} covered"),
            Self::Repair(repair) => write_repair(f, repair),
            Self::Reject(reject) => write!(f, "REJECT ({})", reject.reason),
            Self::Challenge(value) => write!(f, "CHALLENGE {value:016x}"),
            Self::Response(value) => write!(f, "RESPONSE {value:016x}"),
            Self::Datagram(payload) => write!(f, "DATAGRAM len={}", payload.len()),
            Self::OtherVersion(version) => write!(f, "REQUEST version={version}"),
        }
    }
}

impl fmt::Display for Segment<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.handshake {
            Some(handshake) => write_handshake(f, handshake)?,
            None => f.write_str("STREAM")?,
        }
        if let Some(data) = &self.data {
            write_data(f, data)?;
        }
        self.ack.as_ref().map_or(Ok(()), |ack| write_ack(f, ack))
    }
}

fn write_flags(f: &mut fmt::Formatter<'_>, flags: &[(bool, &str)]) -> fmt::Result {
    flags.iter().filter(|(set, _)| *set).try_for_each(|(_, name)| write!(f, " {name}"))
}

fn write_handshake(f: &mut fmt::Formatter<'_>, handshake: &Handshake) -> fmt::Result {
    f.write_str(match handshake.stage {
        Stage::Request => "REQUEST",
        Stage::Reply => "REPLY",
        Stage::Confirm => "CONFIRM",
        Stage::Accept => "ACCEPT",
    })?;
    let options = &handshake.options;
    write_flags(
        f,
        &[
            (options.early.is_some(), "early"),
            (options.hello.is_some(), "hello"),
            (options.ticket.is_some(), "ticket"),
            (options.rendezvous, "rendezvous"),
            (options.reed_solomon, "reed-solomon"),
        ],
    )?;
    options.idle_timeout_millis.map_or(Ok(()), |millis| write!(f, " idle={millis}ms"))
}

fn write_data(f: &mut fmt::Formatter<'_>, data: &Data<'_>) -> fmt::Result {
    write!(f, " #{} offset={} len={}", data.number.0, data.offset, data.payload.len())?;
    write_data_flags(f, data)
}

fn write_repair(f: &mut fmt::Formatter<'_>, repair: &Repair<'_>) -> fmt::Result {
    let Repair { data, pieces, index, .. } = repair;
    let (start, end) = (data.offset.0.saturating_sub(pieces.bytes()), data.offset);
    write!(f, "REPAIR #{} block={start}-{end} pieces={}", data.number.0, pieces.count())?;
    write!(f, " index={index} len={}", data.payload.len())?;
    write_data_flags(f, data)?;
    repair.ack.as_ref().map_or(Ok(()), |ack| write_ack(f, ack))
}

fn write_data_flags(f: &mut fmt::Formatter<'_>, data: &Data<'_>) -> fmt::Result {
    write_flags(
        f,
        &[
            (data.padding, "padding"),
            (data.fin, "fin"),
            (data.gone, "gone"),
            (data.ack_now, "ack-now"),
        ],
    )
}

fn write_ack(f: &mut fmt::Formatter<'_>, ack: &Ack<'_>) -> fmt::Result {
    write!(f, " ack={} window={}", ack.cumulative, ack.window)?;
    // Counted from the second lap, so that a run across the wrap prints whole.
    let largest = PacketNumber(1 << 32) + u64::from(ack.largest.0);
    for (index, run) in ack.ranges.iter(largest).enumerate() {
        let lead = if index == 0 { " got=" } else { "," };
        write!(f, "{lead}{}-{}", run.start.shorten().0, run.end.shorten().0.wrapping_sub(1))?;
    }
    if ack.ecn_marked > 0 { write!(f, " ce={}", ack.ecn_marked) } else { Ok(()) }
}
