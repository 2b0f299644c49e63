//! Tells of what makes a test prove less than it seems to: an unused link, real time or a real socket.

use std::cell::RefCell;
use std::io::{self, Write};
use std::rc::Rc;

use crate::world::World;

/// Its clones say each thing once between them, so that a hundred seeds give one line.
#[derive(Clone, Default)]
pub(super) struct Notice {
    given: Rc<RefCell<Vec<&'static str>>>,
}

impl Notice {
    pub(super) fn give(&self, text: &'static str) {
        if !self.given.borrow().contains(&text) {
            self.given.borrow_mut().push(text);
            let thread = std::thread::current();
            let test: &str = thread.name().unwrap_or("a simulation");
            // The harness hides what a passing test writes through `eprintln!`.
            let _ = io::stderr().write_all(format!("penstock-sim: {test}: {text}\n").as_bytes());
        }
    }

    /// All that has been said, to follow a failure's message.
    pub(super) fn reminder(&self) -> String {
        self.given.borrow().iter().map(|text| format!("\nNote: {text}")).collect()
    }

    pub(super) fn give_if_only_loopback_was_used(&self, world: &World) {
        if world.paths.default_is_set_but_idle() && world.paths.loopback_has_carried() {
            self.give(
                "the link that `link` set carried nothing, because traffic within a host takes \
                 its loopback. Put client and server on two hosts, or use #[penstock_sim::test]",
            );
        }
    }
}
