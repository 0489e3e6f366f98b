//! What is answered by a stream: logs, outputs, recordings and live events.

use std::sync::Arc;
use std::time::Duration;

use berth_proto::api::{Download, EventFilter};
use berth_proto::ids::SessionId;
use berth_proto::wire::{CHUNK, Code, Error, question};
use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use tokio::time::{Instant, sleep, timeout_at};

use super::{Caller, Service, internal, unreadable};
use crate::cluster::{Archive, SessionRecord};
use crate::recording;

pub(crate) type Chunks = BoxStream<'static, Result<Bytes, Error>>;

const FLUSH_PATIENCE: Duration = Duration::from_secs(2);
const FOLLOW_INTERVAL: Duration = Duration::from_millis(250);

fn pieces(bytes: Bytes) -> impl futures_util::Stream<Item = Result<Bytes, Error>> {
    stream::iter((0..bytes.len()).step_by(CHUNK).map(move |from| Ok(bytes.slice(from..bytes.len().min(from + CHUNK)))))
}

/// Cuts the bytes that end at the offset `end` into chunks that each start with the offset of their own end.
fn marked(bytes: &[u8], end: u64) -> Vec<Bytes> {
    let mut offset = end - bytes.len() as u64;
    let mark = |piece: &[u8]| {
        offset += piece.len() as u64;
        [&offset.to_be_bytes(), piece].concat().into()
    };
    bytes.chunks(CHUNK - 8).map(mark).collect()
}

impl Service {
    /// No chunk is empty. What refuses the download does so before the first.
    pub(crate) async fn download(self: &Arc<Self>, caller: &Caller, what: Download) -> Result<Chunks, Error> {
        let standing = caller.standing.clone();
        let chunks = self.open_download(caller, what).await?.take_until(standing.clone().revoked());
        let cut_off = stream::once(async move { standing.check().err().map(Err) }).filter_map(std::future::ready);
        Ok(chunks.chain(cut_off).boxed())
    }

    async fn open_download(self: &Arc<Self>, caller: &Caller, what: Download) -> Result<Chunks, Error> {
        let chunks = match what {
            Download::Log { id, follow, from } => self.clone().log(caller, id, follow, from).await?,
            Download::Output { id, path } => {
                let record = self.record(id).await?;
                caller.check_owns(&record)?;
                if self.store.outputs(id, Some(&path)).await.map_err(unreadable)?.is_empty() {
                    return Err(Code::NotFound.because(format!("session {id} has no output {path:.200?}")));
                }
                self.storage.read_output(record.filing(), &path).await.map_err(internal)?.map_err(internal).boxed()
            }
            Download::Evidence { id } => {
                let record = self.record(id).await?;
                caller.check_oversees(&record)?;
                self.archive(&record, record.work.evidence.as_ref().map(|(archive, _)| archive), "evidence").await?
            }
            Download::Snapshot { id, name, rank } => {
                let record = self.record(id).await?;
                caller.check_owns(&record)?;
                let snapshot =
                    record.workspace.snapshots.iter().find(|snapshot| snapshot.name == name && snapshot.is_whole);
                let what = format!("snapshot {name:.70?} with files on the node of rank {rank}");
                self.archive(&record, snapshot.and_then(|snapshot| snapshot.archives.get(&rank)), &what).await?
            }
            Download::Recording { id } => self.recording(caller, id).await?,
            Download::Events(filter) => return self.clone().follow_events(caller.clone(), filter).await,
        };
        Ok(chunks.map_ok(pieces).try_flatten().boxed())
    }

    async fn archive(&self, record: &SessionRecord, archive: Option<&Archive>, what: &str) -> Result<Chunks, Error> {
        self.check_retained(record)?;
        let archive = archive.ok_or_else(|| Code::NotFound.because(format!("session {} has no {what}", record.id)))?;
        let damaged = |why: anyhow::Error| Code::Conflict.because(format!("{why:#}"));
        Ok(self.storage.read_archive(archive.clone()).await.map_err(damaged)?.map_err(damaged).boxed())
    }

    async fn log(
        self: Arc<Self>,
        caller: &Caller,
        id: SessionId,
        follow: bool,
        start: Option<u64>,
    ) -> Result<Chunks, Error> {
        let record = self.record(id).await?;
        // Nobody else could see why a pool's setup or a check has failed.
        if record.duty.is_some() { caller.check_oversees(&record) } else { caller.check_owns(&record) }?;
        self.check_retained(&record)?;
        if !record.is_logged() {
            let why = if record.request.sensitive {
                "it is sensitive, and has a recording instead"
            } else {
                "its log is turned off"
            };
            return Err(Code::Conflict.because(format!("session {id} has no log: {why}")));
        }
        let rounds = stream::try_unfold((self, None, false), move |(service, from, is_done)| async move {
            if is_done {
                return Ok(None);
            }
            if from.is_some() {
                sleep(FOLLOW_INTERVAL).await;
            }
            let record = service.record(id).await?;
            service.flush_log(&record, question::Kind::FlushLog(record.sandbox())).await;
            let (bytes, next) =
                service.logs.read(record.filing(), from.or(start).unwrap_or(0)).await.map_err(internal)?;
            let chunks = if start.is_some() { marked(&bytes, next) } else { vec![bytes.into()] };
            Ok::<_, Error>(Some((
                stream::iter(chunks).map(Ok),
                (service, Some(next), !follow || record.state.has_ended()),
            )))
        });
        Ok(rounds.try_flatten().boxed())
    }

    /// Nodes send logs at their leisure; this has them send what they have now.
    pub(super) async fn flush_log(&self, record: &SessionRecord, question: question::Kind) {
        let ask = |node: &String| self.ask(node, question);
        let deadline = Instant::now() + FLUSH_PATIENCE;
        for answer in record.nodes().iter().filter_map(ask).collect::<Vec<_>>() {
            let _ = timeout_at(deadline, answer).await;
        }
    }

    async fn recording(&self, caller: &Caller, id: SessionId) -> Result<Chunks, Error> {
        let record = self.record(id).await?;
        let verified = async {
            caller.check_outside().and_then(|()| caller.check_oversees(&record))?;
            if !record.request.sensitive {
                return Err(Code::Conflict
                    .because(format!("session {id} has no recording: only sensitive sessions are recorded")));
            }
            recording::export(self, &record).await
        };
        let chunks = verified.await.inspect_err(|error| self.audit_refusal(&record, caller, error))?;
        self.change(|shared| {
            shared.cluster.audit(&record, "exported", &caller.user, None);
            Ok(chunks)
        })
        .await
    }

    /// Each chunk is one event. One session's events come from its first; else only new ones do.
    async fn follow_events(self: Arc<Self>, caller: Caller, mut filter: EventFilter) -> Result<Chunks, Error> {
        let start = if filter.session.is_some() { 0 } else { self.with(|shared| shared.cluster.last_event()) };
        filter.after = filter.after.or(Some(start));
        self.events(&caller, &filter).await?;
        let pages = stream::try_unfold((self, caller, filter), async |(service, caller, mut filter)| {
            let is_new = |shared: &mut super::Shared| {
                Some(shared.cluster.last_event()).filter(|&last| Some(last) > filter.after)
            };
            let last = service.wait_for(Duration::from_secs(3600), is_new).await;
            let page = service.events(&caller, &filter).await?;
            let seen = page.items.last().and_then(|event| event.id.parse().ok());
            filter.after = page.next.or(filter.after.max(last).max(seen));
            let lines = page
                .items
                .into_iter()
                .map(|event| Ok(Bytes::from(serde_json::to_string(&event).map_err(internal)? + "\n")));
            Ok::<_, Error>(Some((stream::iter(lines), (service, caller, filter))))
        });
        Ok(pages.try_flatten().boxed())
    }
}
