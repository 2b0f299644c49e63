//! Stream bytes that arrived ahead of a hole.

use std::collections::BTreeMap;

use penstock_wire::StreamOffset;

use super::memory::Memory;
use super::pool::BLOCK;

/// What a fragment costs beside its bytes: its share of a half-full tree node, and the allocator's.
const BOOKKEEPING: u64 = 128;
/// A run this short is copied onto the one before it. A longer one would cost more than a packet.
const WORTH_MERGING: usize = 1024;

/// Disjoint runs of bytes. Neighbours merge, so a packet never lies over many of them twice.
#[derive(Clone, Debug, Default)]
pub(crate) struct Fragments {
    runs: BTreeMap<StreamOffset, Vec<u8>>,
    cost: u64,
    bytes: u64,
}

impl Fragments {
    pub(crate) fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    pub(crate) fn count(&self) -> usize {
        self.runs.len()
    }

    /// The heap bytes held.
    #[cfg(test)]
    pub(crate) fn cost(&self) -> u64 {
        self.cost
    }

    /// The part of the cost that is not stream bytes.
    pub(crate) fn waste(&self) -> u64 {
        self.cost - self.bytes
    }

    /// Whether bytes at `offset` would carry on from a run, and so start no new one.
    pub(crate) fn adjoins(&self, offset: StreamOffset) -> bool {
        let before = self.runs.range(..=offset).next_back();
        before.is_some_and(|(&start, run)| offset <= start + run.len() as u64)
    }

    /// The most that inserting `len` bytes can add to the cost.
    pub(crate) fn greatest_cost(&self, len: usize) -> u64 {
        len as u64 + BOOKKEEPING + self.bytes.min(BLOCK as u64) / 2 + WORTH_MERGING as u64
    }

    pub(crate) fn insert(&mut self, offset: StreamOffset, bytes: &[u8], memory: &mut Memory) {
        let before = self.runs.range(..=offset).next_back();
        let from = before.map_or(offset, |(&start, run)| offset.max(start + run.len() as u64));
        let mut until = offset + bytes.len() as u64;
        if from >= until {
            return;
        }
        // Runs that the packet covers give way to it. One that reaches further cuts it short.
        while let Some((&start, run)) = self.runs.range(from..until).next() {
            match start + run.len() as u64 <= until {
                true => drop(self.remove(start, memory)),
                false => until = start,
            }
        }
        let new = &bytes[(from - offset) as usize..(until - offset) as usize];
        self.append(from, new, memory);
        if self.runs.get(&until).is_some_and(|next| next.len() <= WORTH_MERGING) {
            let next = self.remove(until, memory);
            self.append(until, &next, memory);
        }
    }

    /// Stores bytes that overlap nothing, on the end of the run before them if they can go there.
    fn append(&mut self, at: StreamOffset, new: &[u8], memory: &mut Memory) {
        let cost = match self.runs.range_mut(..at).next_back() {
            _ if new.is_empty() => 0,
            Some((&start, run))
                if start + run.len() as u64 == at && run.len() + new.len() <= BLOCK =>
            {
                extend(run, new)
            }
            _ => {
                self.runs.insert(at, new.to_vec());
                new.len() as u64 + BOOKKEEPING
            }
        };
        self.bytes += new.len() as u64;
        self.cost += cost;
        memory.charge(cost);
    }

    fn remove(&mut self, start: StreamOffset, memory: &mut Memory) -> Vec<u8> {
        let run = self.runs.remove(&start).expect("the caller has just found it");
        let cost = run.capacity() as u64 + BOOKKEEPING;
        self.cost -= cost;
        self.bytes -= run.len() as u64;
        memory.refund(cost);
        run
    }

    /// Removes the first run if it starts at or before `offset`.
    pub(crate) fn pop_reaching(
        &mut self,
        offset: StreamOffset,
        memory: &mut Memory,
    ) -> Option<(StreamOffset, Vec<u8>)> {
        let start = *self.runs.first_key_value().filter(|(start, _)| **start <= offset)?.0;
        Some((start, self.remove(start, memory)))
    }

    pub(crate) fn clear(&mut self, memory: &mut Memory) {
        memory.refund(self.cost);
        *self = Self::default();
    }
}

/// Appends, growing by half so that at most a third is unused. Returns the capacity added.
fn extend(run: &mut Vec<u8>, new: &[u8]) -> u64 {
    let capacity = run.capacity();
    if run.len() + new.len() > capacity {
        run.reserve_exact(new.len().max(run.len() / 2).min(BLOCK - run.len()));
    }
    run.extend_from_slice(new);
    (run.capacity() - capacity) as u64
}
