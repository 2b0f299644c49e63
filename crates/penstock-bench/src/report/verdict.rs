//! Says in words how Penstock did beside kernel TCP.

use super::format::{Row, ScenarioReport, Spread};
use super::metric::{Metric, number};

/// Rounds of one transport differ by about this much, even where they happen to agree.
const LEAST_DIFFERENCE: f64 = 1.05;

/// `None` unless both ran.
pub fn of(result: &ScenarioReport) -> Option<String> {
    let ours: &Row = result.rows.iter().find(|row| row.transport.is_penstock())?;
    let kernel = || result.rows.iter().filter(|row| row.transport.to_string().starts_with("tcp"));
    kernel().next()?;
    let failed: usize = ours.failures().count();
    if failed > 0 {
        return Some(format!(
            "{} failed in {failed} of {} rounds.",
            ours.transport,
            ours.rounds.len()
        ));
    }
    // As a speed, so that more is better.
    let (metric, what) = match ours.summary.contains_key(&Metric::MeanUs) {
        true => (Metric::MeanUs, "mean time"),
        false => (Metric::GoodputMbitS, "goodput"),
    };
    let speed = |row: &Row| {
        let &Spread { median, min, max } = row.summary.get(&metric)?;
        Some(if metric == Metric::MeanUs {
            [1.0 / max, 1.0 / median, 1.0 / min]
        } else {
            [min, median, max]
        })
    };
    let measured = kernel().filter_map(|row| Some((row, speed(row)?)));
    let Some((best, [their_least, theirs, their_most])) =
        measured.max_by(|left, right| left.1[1].total_cmp(&right.1[1]))
    else {
        return Some(format!("Kernel TCP failed in every round, and {} in none.", ours.transport));
    };
    let ([least, median, most], us, them) = (speed(ours)?, ours.transport, best.transport);
    let mut text: String = if median > theirs * LEAST_DIFFERENCE && least > their_most {
        format!(
            "Penstock wins: by {what}, {us} is {} times as fast as {them}",
            number(median / theirs)
        )
    } else if theirs > median * LEAST_DIFFERENCE && their_least > most {
        format!("TCP wins: by {what}, {them} is {} times as fast as {us}", number(theirs / median))
    } else {
        format!("The difference in {what} between {us} and {them} is within the noise")
    };
    text += if ours.rounds.len() == 1 {
        ", though one round cannot show how much runs vary."
    } else {
        "."
    };
    let wire = |row: &Row| row.summary.get(&Metric::WirePerPayload).map(|wire| number(wire.median));
    if let Some((ours, theirs)) = wire(ours).zip(wire(best)) {
        text +=
            &format!(" For each useful byte {us} puts {ours} on the wire, and {them} {theirs}.");
    }
    Some(text)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::job::Transport::{Penstock, TcpBbr, TcpCubic};
    use crate::report::Measurement;

    fn verdict(metric: Metric, figures: [[f64; 2]; 3]) -> String {
        let rows =
            [Penstock, TcpCubic, TcpBbr].into_iter().zip(figures).map(|(transport, rounds)| {
                let mut row = Row::new(transport);
                for value in rounds {
                    row.record(Ok(Measurement {
                        metrics: [(metric, value)].into(),
                        ..Default::default()
                    }));
                }
                row
            });
        of(&ScenarioReport { rows: rows.collect(), ..Default::default() }).unwrap()
    }

    #[test]
    fn a_win_takes_a_clear_lead_over_the_better_tcp() {
        let spread = [[50.0, 52.0], [10.0, 11.0], [80.0, 82.0]];
        assert!(verdict(Metric::GoodputMbitS, spread).starts_with("TCP wins: by goodput, tcp-bbr"));
        assert!(verdict(Metric::MeanUs, spread).starts_with("TCP wins: by mean time, tcp-cubic"));
        assert!(
            verdict(Metric::MeanUs, [[5.0, 6.0], spread[1], spread[2]])
                .starts_with("Penstock wins")
        );
        for close in [[83.0, 84.0], [81.0, 150.0]] {
            assert!(verdict(Metric::GoodputMbitS, [close, spread[1], spread[2]]).contains("noise"));
        }
    }
}
