//! While a steady flow arrives, has a timer wake the port's task in place of each packet, as a network
//! card holds back its interrupts. On a link that is slower than the CPU, wake-ups are most of the cost.

use std::task::Context;
use std::time::Duration;

use crate::driver::port::Port;
use crate::os::ReactorTimer;

#[derive(Default)]
pub(super) struct Coalescing {
    /// Present while the socket is off the reactor.
    timer: Option<Box<ReactorTimer>>,
    /// What the port last asked for.
    delay: Option<Duration>,
}

impl Coalescing {
    /// Whether it is time to read the socket, or `None` if the reactor is to say.
    pub(super) fn poll_due(&mut self, cx: &mut Context<'_>, port: &Port) -> Option<bool> {
        let timer = self.timer.take();
        // The flow may have ended in a reader's own receive.
        let delay = self.delay.and_then(|_| port.state().receive_delay(port.now()))?;
        let (timer, is_new) = match timer {
            Some(timer) => (timer, false),
            None => (Box::new(ReactorTimer::new().ok()?), true),
        };
        let is_due = timer.poll_expiry(cx).ok()? || is_new;
        if is_new {
            port.socket().with(|socket| socket.detach());
        }
        if is_due {
            timer.set(delay);
        }
        self.timer = Some(timer);
        Some(is_due)
    }

    /// Takes the port's wish, and says whether the task must run again to put the socket back.
    pub(super) fn set_delay(&mut self, delay: Option<Duration>) -> bool {
        self.delay = delay;
        delay.is_none() && self.timer.is_some()
    }
}
