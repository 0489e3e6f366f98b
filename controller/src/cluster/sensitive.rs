//! Sensitive sessions: the claim of their one viewer, which is stored before it is used, and their audit events.

use berth_proto::ids::SessionId;
use berth_proto::units::Time;
use berth_proto::wire::{Code, Error};

use super::{Cluster, Event, Session, SessionRecord};

pub(super) struct Claim {
    streams: u32,
    heard: Time,
}

impl Claim {
    pub(super) fn since(heard: Time) -> Self {
        Self { streams: 0, heard }
    }
}

impl Cluster {
    /// A viewer holds its claim while it has a stream, and then for as long as it may resume.
    pub fn claim(&mut self, id: SessionId, viewer: u64) -> Result<(), Error> {
        let Some(Session { record, .. }) =
            self.sessions.get_mut(&id).filter(|session| !session.record.state.has_ended())
        else {
            return Ok(());
        };
        if record.viewer != Some(viewer) {
            let is_held =
                |claim: &Claim| claim.streams > 0 || self.now.since(claim.heard) < self.config.timeouts.disconnect;
            if self.claims.get(&id).is_some_and(is_held) {
                return Err(
                    Code::Conflict.because(format!("session {id} is sensitive, and already has its one viewer"))
                );
            }
            record.viewer = Some(viewer);
            self.claims.insert(id, Claim::since(self.now));
            self.changed.insert(id);
        }
        self.claims.entry(id).and_modify(|claim| claim.streams += 1);
        Ok(())
    }

    /// One of the viewer's streams has ended. With `heard`, the viewer may yet come back.
    pub fn unclaim(&mut self, id: SessionId, viewer: u64, heard: Option<Time>) {
        let Some(Session { record, .. }) =
            self.sessions.get_mut(&id).filter(|session| session.record.viewer == Some(viewer))
        else {
            return;
        };
        let Some(claim) = self.claims.get_mut(&id) else { return };
        claim.streams = claim.streams.saturating_sub(1);
        claim.heard = heard.map_or(claim.heard, |heard| claim.heard.max(heard));
        if heard.is_none() && claim.streams == 0 {
            record.viewer = None;
            self.claims.remove(&id);
            self.changed.insert(id);
        }
    }

    pub fn audit(&mut self, record: &SessionRecord, action: &str, user: &str, reason: Option<String>) {
        self.last_event += 1;
        let (topic, user) = (Some(format!("audit.{action}")), Some(user.into()));
        self.writes.events.push(Event {
            id: self.last_event,
            session: record.id,
            at: self.now,
            state: record.state,
            reason,
            topic,
            user,
        });
    }
}
