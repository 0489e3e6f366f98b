//! The database: a batch is in it whole, or not at all.

use std::collections::{BTreeMap, BTreeSet};

use berth_controller::cluster::{NodeRecord, SessionRecord, Stored, TemplateRecord, Writes};
use berth_proto::api::State;
use berth_proto::ids::SessionId;
use berth_proto::wire::SandboxKey;

#[derive(Clone, Default)]
pub(crate) struct Store {
    pub(crate) sessions: BTreeMap<SessionId, SessionRecord>,
    nodes: BTreeMap<String, NodeRecord>,
    templates: BTreeMap<(String, u32), TemplateRecord>,
    last_event: u64,
    /// Each session's last, by its events.
    states: BTreeMap<SessionId, State>,
    pub(crate) transitions: BTreeSet<(State, State)>,
}

impl Store {
    pub(crate) fn commit(&mut self, writes: Writes) {
        for event in writes.events {
            assert_eq!(event.id, self.last_event + 1, "an event's number was skipped or used twice");
            self.last_event = event.id;
            if event.topic.is_none() {
                self.transitions
                    .extend(self.states.insert(event.session, event.state).map(|before| (before, event.state)));
            }
        }
        for record in writes.sessions {
            assert_eq!(self.states[&record.id], record.state, "a state changed without an event");
            let before = self.sessions.insert(record.id, record);
            assert!(before.is_none_or(|before| !before.state.has_ended()), "an ended session was written again");
        }
        self.templates.extend(
            writes.templates.into_iter().map(|stored| ((stored.template.name.clone(), stored.version), stored)),
        );
        self.nodes.extend(writes.nodes.into_iter().map(|node| (node.name.clone(), node)));
    }

    pub(crate) fn load(&self) -> Stored {
        // By way of JSON, so that a restarted controller has only what is really stored.
        let reread = |record| serde_json::from_str(&serde_json::to_string(record).unwrap()).unwrap();
        Stored {
            live: self.live().map(|record| (reread(record), BTreeMap::new())).collect(),
            nodes: self.nodes.values().cloned().collect(),
            last_session: self.sessions.keys().next_back().map_or(0, |id| id.0),
            last_event: self.last_event,
            templates: self.templates.values().cloned().collect(),
        }
    }

    pub(crate) fn live(&self) -> impl Iterator<Item = &SessionRecord> {
        self.sessions.values().filter(|record| !record.state.has_ended())
    }

    /// The session that wants this sandbox to run on `node`.
    pub(crate) fn wanting(&self, node: &str, key: SandboxKey) -> Option<&SessionRecord> {
        self.sessions.get(&key.id()).filter(|record| {
            let has_part = record.rank_of(node).is_some_and(|rank| !record.parts[rank].gone);
            record.sandbox() == key && !record.is_going() && has_part
        })
    }
}
