//! Lists of sessions and events, filtered and in pages.

use berth_proto::api::{self, EventFilter, Filter, Page};
use berth_proto::ids::SessionId;
use berth_proto::wire::{Code, Error};

use super::{Caller, Service, unreadable};
use crate::cluster::SessionRecord;

const PAGE: u32 = 1000;
/// How many pages of history one call reads through. A rare filter may so get a short page that has a `next`.
const SCAN: usize = 20;

fn page_size(limit: Option<u32>) -> Result<u32, Error> {
    Some(limit.unwrap_or(PAGE))
        .filter(|limit| (1..=PAGE).contains(limit))
        .ok_or_else(|| Code::Invalid.because("limit must be between 1 and 1000"))
}

fn matches(filter: &Filter, caller: &Caller, record: &SessionRecord) -> bool {
    let is = |wanted: &Option<String>, has: Option<&String>| wanted.is_none() || wanted.as_ref() == has;
    (caller.is_admin || record.owner == caller.user && caller.inside.is_none_or(|own| own == record.id))
        && filter.state.is_none_or(|state| state == record.state)
        && is(&filter.owner, Some(&record.owner))
// berth's own are listed only by their owner's name.
&& (record.duty.is_none() || filter.owner.is_some())
        && is(&filter.tenant, record.request.tenant.as_ref())
        && is(&filter.vcluster, Some(&record.vcluster))
        && is(&filter.reservation, record.request.reservation_id.as_ref())
        && filter.node.as_ref().is_none_or(|node| record.hosts().contains(node))
}

impl Service {
    pub(super) async fn list(&self, caller: &Caller, filter: &Filter) -> Result<Page<api::Session>, Error> {
        let (most, after) = (page_size(filter.limit)? as usize, filter.after.unwrap_or(0));
        self.stored().await?;
        let (mut found, mut next) = (Vec::new(), Some(after));
        if filter.live || filter.state.is_some_and(|state| !state.has_ended()) {
            let shared = self.lock();
            found.extend(
                shared
                    .cluster
                    .records_after(SessionId(after))
                    .filter(|record| matches(filter, caller, record))
                    .take(most + 1)
                    .cloned(),
            );
            next = None;
        }
        for _ in 0..SCAN {
            let Some(after) = next.filter(|_| found.len() <= most) else { break };
            let records = self
                .store
                .sessions(caller.scope().or(filter.owner.as_deref()), filter.state, after, PAGE)
                .await
                .map_err(unreadable)?;
            next = records.get(PAGE as usize - 1).map(|last| last.id.0);
            found.extend(records.into_iter().filter(|record| matches(filter, caller, record)));
        }
        if found.len() > most {
            found.truncate(most);
            next = found.last().map(|last| last.id.0);
        }
        let items = self.with(|shared| {
            found.iter().map(|record| shared.cluster.view(record.id).unwrap_or_else(|| record.view())).collect()
        });
        Ok(Page { items, next })
    }

    pub(super) async fn events(&self, caller: &Caller, filter: &EventFilter) -> Result<Page<api::Event>, Error> {
        let (most, session) = (page_size(filter.limit)?, filter.session.or(caller.inside));
        if let Some(id) = session {
            caller.check_oversees(&self.record(id).await?)?;
        }
        self.stored().await?;
        let mut events = self
            .store
            .events(caller.scope(), session, filter.after.unwrap_or(0), most + 1)
            .await
            .map_err(unreadable)?;
        let has_more = events.len() > most as usize;
        events.truncate(most as usize);
        let next = events.last().filter(|_| has_more).map(|last| last.id);
        Ok(Page { items: events.into_iter().map(|event| event.view()).collect(), next })
    }
}
