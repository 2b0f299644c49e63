//! Finds the earliest of many alarms without looking at each.

use std::collections::BTreeSet;
use std::time::Duration;

/// At most one alarm for each index. Of those at one time, the lowest index comes first.
#[derive(Debug, Default)]
pub(super) struct Alarms {
    times: Vec<Option<Duration>>,
    in_order: BTreeSet<(Duration, usize)>,
}

impl Alarms {
    pub fn set(&mut self, index: usize, time: Option<Duration>) {
        if self.times.len() <= index {
            self.times.resize(index + 1, None);
        }
        let old: Option<Duration> = std::mem::replace(&mut self.times[index], time);
        if old != time {
            if let Some(old) = old {
                self.in_order.remove(&(old, index));
            }
            self.in_order.extend(time.map(|time| (time, index)));
        }
    }

    pub fn next(&self) -> Option<Duration> {
        self.in_order.first().map(|&(time, _)| time)
    }

    pub fn due(&self, now: Duration) -> impl Iterator<Item = usize> {
        self.in_order.iter().take_while(move |(time, _)| *time <= now).map(|&(_, index)| index)
    }
}
