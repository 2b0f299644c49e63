//! The controller that a path has.

use super::model::{GuessBudget, Model};
use super::near::Near;
use super::{AckEvent, Congestion, CongestionEvent, Controller, Start};
use crate::Instant;
use crate::signals::Signals;

/// The default is two controllers, for paths that can be paced and for those that are too short.
#[derive(Debug)]
#[cfg_attr(test, derive(Clone))]
#[expect(clippy::large_enum_variant, reason = "nearly every path has the default")]
pub(crate) enum Control {
    Default { model: Model, near: Option<Near> },
    Chosen(Box<dyn Controller>),
}

impl Control {
    pub(crate) fn new(
        choice: &Congestion,
        start: &Start,
        signals: &Signals,
        guesses: &GuessBudget,
    ) -> Self {
        let default =
            || Self::Default { model: Model::new(start, signals, guesses.clone()), near: None };
        choice.build(start).map_or_else(default, Self::Chosen)
    }

    /// The controller in charge, unless that is the model.
    fn plain(&mut self) -> Result<&mut dyn Controller, &mut Model> {
        match self {
            Self::Chosen(controller) => Ok(controller.as_mut()),
            Self::Default { near: Some(near), .. } => Ok(near),
            Self::Default { model, .. } => Err(model),
        }
    }

    pub(crate) fn is_default(&self) -> bool {
        matches!(self, Self::Default { .. })
    }

    /// The path is about to be used, after a stretch in which it was not kept busy.
    pub(crate) fn on_resumed(&mut self, now: Instant, signals: &mut Signals) {
        if let Err(model) = self.plain() {
            model.on_resumed(now, signals);
        }
    }

    pub(crate) fn on_newcomer(&mut self, bytes: u64, signals: &Signals) {
        if let Err(model) = self.plain() {
            model.on_newcomer(bytes, signals);
        }
    }

    #[inline]
    pub(crate) fn on_sent(
        &mut self,
        now: Instant,
        (bytes, in_flight): (u64, u64),
        signals: &Signals,
    ) {
        match self.plain() {
            Ok(controller) => controller.on_sent(now, bytes, in_flight),
            Err(model) => model.on_sent(now, (bytes, in_flight), signals),
        }
    }

    #[inline]
    pub(crate) fn on_ack(&mut self, ack: &AckEvent, signals: &mut Signals) {
        if let Self::Default { model, near } = self
            && near.is_some() != ack.short_path
        {
            *near = ack.short_path.then(|| Near::new(model.packet_size()));
        }
        match self.plain() {
            Ok(controller) => controller.on_ack(ack),
            Err(model) => model.on_ack(ack, signals),
        }
    }

    pub(crate) fn on_congestion(&mut self, event: &CongestionEvent, signals: &Signals) {
        match self.plain() {
            Ok(controller) => controller.on_congestion(event),
            Err(model) => model.on_congestion(event, signals),
        }
    }

    pub(crate) fn on_found(&mut self, bytes: u64) {
        if let Ok(controller) = self.plain() {
            controller.on_found(bytes);
        }
    }

    pub(crate) fn undo(&mut self) {
        match self.plain() {
            Ok(controller) => controller.undo(),
            Err(model) => model.undo(),
        }
    }

    pub(crate) fn set_packet_size(&mut self, bytes: u64) {
        if let Self::Default { model, .. } = self {
            model.set_packet_size(bytes);
        }
        if let Ok(controller) = self.plain() {
            controller.set_packet_size(bytes);
        }
    }

    #[inline]
    pub(crate) fn window(&self) -> u64 {
        match self {
            Self::Chosen(controller) => controller.window(),
            Self::Default { near: Some(near), .. } => near.window(),
            Self::Default { model, .. } => model.window(),
        }
    }

    pub(crate) fn pacing_rate(&self, signals: &Signals) -> Option<u64> {
        match self {
            Self::Chosen(controller) => controller.pacing_rate(),
            Self::Default { model, near } => model.pacing_rate(signals).filter(|_| near.is_none()),
        }
    }
}
