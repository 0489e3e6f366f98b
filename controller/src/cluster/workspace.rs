//! A workspace's way from one sandbox to the next, and its snapshots: what each porter is to carry, and what follows.

use berth_proto::api::{Output, SnapshotAction, State};
use berth_proto::ids::{self, SessionId};
use berth_proto::wire::status::Phase;
use berth_proto::wire::{Code, Error, SandboxKey};

use super::actions::not_now;
use super::progress::Moved;
use super::records::Duty;
use super::work::{Archive, Purpose, Snapshot};
use super::{Cluster, Effect, SessionRecord};

const MOST_SNAPSHOTS: usize = 100;

#[derive(Clone, Copy)]
pub enum Errand {
    Outputs,
    Workspace,
    Job(u64),
}

pub enum Instruction {
    Nothing,
    Outputs,
    Pack,
    /// The files that match these patterns.
    Evidence(Vec<String>),
    Unpack(Archive),
}

impl Cluster {
    pub fn instruction(&self, node: &str, key: SandboxKey, errand: Errand) -> Result<Instruction, Error> {
        let unknown = || Code::NotFound.because("the controller has given the sandbox up");
        let (id, rank) = self.owner_of(node, key).ok_or_else(unknown)?;
        let record = self.record(id).ok_or_else(unknown)?;
        let is_stopping = record.parts[rank].status.as_ref().is_some_and(|status| status.phase() >= Phase::Stopping);
        let goes_on = record.state < State::Stopping || record.tears_down;
        Ok(match errand {
            Errand::Outputs if record.duty.is_some() => Instruction::Nothing,
            Errand::Outputs => Instruction::Outputs,
            Errand::Workspace if !is_stopping => {
                return Err(Code::Unavailable.because("the sandbox's end has yet to be heard of"));
            }
            Errand::Workspace if goes_on && record.workspace.is_unpacked => Instruction::Pack,
            Errand::Workspace => Instruction::Nothing,
            Errand::Job(job) => match &record
                .work
                .jobs
                .iter()
                .find(|known| known.id == job && known.rank == rank)
                .ok_or_else(unknown)?
                .purpose
            {
                Purpose::Snapshot(_) => Instruction::Pack,
                Purpose::Evidence => {
                    let patterns = self
                        .template_of(id)
                        .map(|stored| stored.template.evidence.clone())
                        .filter(|patterns| !patterns.is_empty());
                    Instruction::Evidence(patterns.unwrap_or(vec!["*".into()]))
                }
                Purpose::Unpack => {
                    let archives = record.workspace.restoring.as_ref().unwrap_or(&record.workspace.saved);
                    Instruction::Unpack(archives.get(&rank).ok_or_else(unknown)?.clone())
                }
                _ => return Err(unknown()),
            },
        })
    }

    /// Takes note of an archive that a porter has brought, or discards it if it is no longer wanted.
    pub fn carried(
        &mut self,
        node: &str,
        key: SandboxKey,
        errand: Errand,
        archive: Archive,
        files: Vec<Output>,
    ) -> Result<(), Error> {
        let wanted = self.instruction(node, key, errand);
        let owner =
            self.owner_of(node, key).filter(|_| matches!(wanted, Ok(Instruction::Pack | Instruction::Evidence(_))));
        let Some((rank, record)) = owner.and_then(|(id, rank)| Some((rank, self.edit(id)?))) else {
            self.effects.push(Effect::Discard(archive.object));
            return wanted.map(drop);
        };
        let job = record.work.jobs.iter().find(|job| matches!(errand, Errand::Job(number) if number == job.id));
        let replaced = match job.map(|job| &job.purpose) {
            Some(Purpose::Snapshot(name)) => {
                let snapshot = record.workspace.snapshots.iter_mut().find(|snapshot| snapshot.name == *name);
                snapshot.and_then(|snapshot| snapshot.archives.insert(rank, archive))
            }
            Some(_) => record.work.evidence.replace((archive, files)).map(|(earlier, _)| earlier),
            None => {
                record.parts[rank].is_saved = true;
                record.workspace.saved.insert(rank, archive)
            }
        };
        self.discard(key.id(), replaced);
        Ok(())
    }

    /// Snapshots share archives with each other and with the workspace. A grader only borrows its own.
    pub(super) fn discard(&mut self, id: SessionId, archives: impl IntoIterator<Item = Archive>) {
        let Some(session) =
            self.sessions.get(&id).filter(|session| !matches!(session.record.duty, Some(Duty::Grade(_))))
        else {
            return;
        };
        let unused = archives.into_iter().filter(|archive| !session.record.workspace.uses(archive));
        self.effects.extend(unused.map(|archive| Effect::Discard(archive.object)));
    }

    /// `Some` once the present sandboxes have the workspace.
    pub(super) fn unpack(&mut self, id: SessionId) -> Option<()> {
        let record = self.record(id)?;
        if record.workspace.is_unpacked {
            return Some(());
        }
        if !record.workspace.is_unpacking {
            let archives = record.workspace.restoring.as_ref().unwrap_or(&record.workspace.saved);
            for rank in archives.keys().copied().filter(|&rank| rank < record.parts.len()).collect::<Vec<_>>() {
                self.start_job(id, rank, Purpose::Unpack, None);
            }
            self.edit(id)?.workspace.is_unpacking = true;
        }
        let record = self.edit(id).filter(|record| !record.work.has_job(|purpose| *purpose == Purpose::Unpack))?;
        record.workspace.is_unpacked = true;
        if !record.is_over() {
            record.workspace.loss = None;
        }
        let replaced =
            record.workspace.restoring.take().map(|restored| std::mem::replace(&mut record.workspace.saved, restored));
        self.discard(id, replaced.unwrap_or_default().into_values());
        Some(())
    }

    /// The sandbox is given up unsaved, so the workspace stays as it was stored.
    pub(super) fn unpack_failed(&mut self, id: SessionId, why: String) -> Moved {
        let record = self.edit(id)?;
        if record.is_over() {
            return self.abort_closing(id, &format!("the workspace could not be unpacked: {why}"));
        }
        if record.state == State::Starting {
            self.stop(id, State::Failed, format!("the workspace could not be unpacked: {why}"), None);
            return Some(());
        }
        let Some(snapshot) = record.workspace.restoring.take() else {
            return self.fall_back(id, format!("the workspace could not be unpacked: {why}"));
        };
        (record.workspace.error, record.wants_nodes) =
            (Some(format!("the snapshot could not be unpacked: {why}")), true);
        self.discard(id, snapshot.into_values());
        self.replace(id)
    }

    pub fn snapshot(&mut self, record: &SessionRecord, name: &str, action: SnapshotAction) -> Result<(), Error> {
        ids::check_name("snapshot", name).map_err(|why| Code::Invalid.because(why))?;
        let (id, now) = (record.id, self.now);
        let live = self
            .edit(id)
            .filter(|live| !live.is_over() && live.duty.is_none())
            .ok_or_else(|| not_now(record, "change its snapshots"))?;
        let (is_open, is_paused) = (live.is_open(), live.state == State::Paused);
        let snapshots = &mut live.workspace.snapshots;
        let place = snapshots.iter().position(|snapshot| snapshot.name == name);
        let is_being_made = live.work.has_job(|purpose| matches!(purpose, Purpose::Snapshot(made) if made == name));
        let conflict = |why: &str| Err(Code::Conflict.because(format!("session {id}: the snapshot {name} {why}")));
        let mut removed = None;
        match (action, place) {
            _ if is_being_made => return conflict("is still being made"),
            (SnapshotAction::Create, Some(place)) if snapshots[place].is_whole => {
                return conflict("exists: delete it, or choose another name");
            }
            (SnapshotAction::Create | SnapshotAction::Restore, _) if !is_open && !is_paused => {
                return Err(not_now(live, &format!("{action} a snapshot")));
            }
            (SnapshotAction::Create, None) if snapshots.len() >= MOST_SNAPSHOTS => {
                return Err(
                    Code::Limit.because(format!("a session has {MOST_SNAPSHOTS} snapshots at most: delete one"))
                );
            }
            (SnapshotAction::Create, _) => {
                removed = place.map(|place| snapshots.remove(place));
                let archives = if is_paused { live.workspace.saved.clone() } else { Default::default() };
                snapshots.push(Snapshot {
                    name: name.into(),
                    created_at: now,
                    archives,
                    is_whole: is_paused,
                    error: None,
                });
                (0..live.parts.len())
                    .for_each(|rank| _ = self.start_job(id, rank, Purpose::Snapshot(name.into()), None));
            }
            (_, None) => {
                return Err(Code::NotFound
                    .because(format!("session {id} has no snapshot {name}: see `berth snapshot list {id}`")));
            }
            (SnapshotAction::Delete, Some(place)) => removed = Some(snapshots.remove(place)),
            (SnapshotAction::Restore, Some(place)) if !snapshots[place].is_whole => {
                return conflict("was not made whole");
            }
            (SnapshotAction::Restore, Some(place)) => {
                (live.workspace.restoring, live.workspace.error, live.wants_nodes) =
                    (Some(snapshots[place].archives.clone()), None, true);
                if is_open {
                    self.pause(
                        id,
                        "restore",
                        format!("Session {id} goes back to the snapshot {name}. `berth attach {id}` returns to it."),
                        false,
                    );
                }
            }
        }
        self.discard(id, removed.into_iter().flat_map(|snapshot| snapshot.archives.into_values()));
        self.advance(id);
        Ok(())
    }

    pub(super) fn snapshot_ended(&mut self, id: SessionId, name: &str, error: Option<String>) -> Option<()> {
        let record = self.edit(id)?;
        let is_last = !record.work.has_job(|purpose| matches!(purpose, Purpose::Snapshot(made) if made == name));
        let snapshot = record.workspace.snapshots.iter_mut().find(|snapshot| snapshot.name == name)?;
        snapshot.error = snapshot.error.take().or(error);
        snapshot.is_whole = is_last && snapshot.error.is_none();
        self.touch(id);
        Some(())
    }
}
