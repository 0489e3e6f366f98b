//! Reservations: capacity that is held for a timeslot, and taken up in time for it.

use std::ops::Range;

use berth_proto::api::{Lifecycle, SessionRequest};
use berth_proto::ids::SessionId;
use berth_proto::units::{Span, Time, Walltime};
use berth_proto::wire::{Code, Error};

use super::admission::demand_of;
use super::placement::LOOK_AGAIN;
use super::progress::Moved;
use super::{Cluster, SessionRecord};

/// A reservation is ready this long before its slot, so that it is never late. Its sandbox is ordered twice as early.
pub(super) const EARLY: Span = Span(500);
const FURTHEST: Span = Span::minutes(366 * 24 * 60);

pub(super) fn held_during(record: &SessionRecord) -> Range<Time> {
    let start = record.request.timeslot_start.unwrap_or_default();
    Time(start.0.saturating_sub(record.lead.0))..record.request.timeslot_end.unwrap_or_default()
}

/// Gives a request that has either end of a timeslot both, and the slot's length as its walltime.
pub(super) fn complete_slot(request: &mut SessionRequest, walltime: Walltime, now: Time) -> Result<Walltime, String> {
    if request.timeslot_start.or(request.timeslot_end).is_none() {
        return Ok(walltime);
    }
    let start = request.timeslot_start.unwrap_or(now);
    let end = request.timeslot_end.or(walltime.span().map(|length| start + length));
    let end = end.ok_or("a reservation needs an end, or a walltime")?;
    if end <= start.max(now) {
        return Err(format!(
            "the timeslot would end at {end:.0}, which is {}",
            if end <= now { "past" } else { "not after its start" }
        ));
    }
    if start > now + FURTHEST {
        return Err("a timeslot starts within a year".into());
    }
    (request.timeslot_start, request.timeslot_end) = (Some(start), Some(end));
    request.lifecycle = Lifecycle::default();
    Ok(Walltime::Bounded(end.since(start.max(now))))
}

impl Cluster {
    /// Finds what a new reservation is to hold.
    pub(super) fn reserve(&self, record: &mut SessionRecord) -> Result<(), Error> {
        let Some(start) = record.request.timeslot_start else { return Ok(()) };
        let during = held_during(record);
        record.hold = self.scheduler.find(&demand_of(record), &during, self.now).ok_or_else(|| {
            let setup =
                if record.lead.0 > 0 { format!(", with {} before it for setup", record.lead) } else { String::new() };
            Code::Conflict
                .because(format!("there is no room from {start:.0} to {:.0}{setup}: choose another time", during.end))
        })?;
        record.wants_nodes = true;
        Ok(())
    }

    /// If what it holds is away or has yet to be left, anything else that is free for the rest of the slot will do.
    pub(super) fn take_up_hold(&mut self, id: SessionId) -> Moved {
        let during = held_during(self.record(id)?);
        self.has_come(id, Time(during.start.0.saturating_sub(2 * EARLY.0))).then_some(())?;
        let record = &self.sessions.get(&id)?.record;
        let (hold, demand, now) = (record.hold.clone(), demand_of(record), self.now);
        hold.iter().for_each(|booking| self.scheduler.release(id, &booking.node));
        let is_free = hold.iter().all(|booking| {
            self.scheduler.is_usable(&booking.node) && self.scheduler.is_clear(id, booking, &(now..now), now)
        });
        let found = if is_free { Some(hold) } else { self.scheduler.find(&demand, &(now..during.end), now) };
        let Some(bookings) = found else {
            self.book(id);
            self.wake_at(id, now + Span(LOOK_AGAIN.0 / 4));
            return None;
        };
        self.edit(id)?.hold.clone_from(&bookings);
        self.start(id, bookings)
    }

    /// Whether the session could stay until `until` without taking what is held for another.
    pub(super) fn may_stay(&self, record: &SessionRecord, until: Time) -> bool {
        let Some(deadline) = record.deadline() else { return true };
        let mut bookings = record.parts.iter().map(|part| &part.booking).chain(&record.hold);
        bookings.all(|booking| self.scheduler.is_clear(record.id, booking, &(deadline..until), self.now))
    }
}
