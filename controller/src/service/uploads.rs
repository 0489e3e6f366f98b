//! What nodes send about sessions: their logs and screens and, through porters, their files.

use std::collections::BTreeMap;

use berth_proto::api::Output;
use berth_proto::reader::Reader;
use berth_proto::wire::parcel::Kind;
use berth_proto::wire::{self, Answer, Code, Error, Keepalive, LogChunk, Pack, Parcel, Repaint, SandboxKey};
use berth_proto::{frame, outputs};
use bytes::Bytes;
use futures_util::TryStreamExt;
use quinn::{RecvStream, SendStream};
use tokio::io::AsyncRead;
use tracing::warn;

use super::{Service, internal};
use crate::cluster::{Archive, Errand, Instruction, Link, SessionRecord};
use crate::storage::Upload;
use crate::store::Change;

/// Of one sandbox; a later terminal's screen takes the place of one this many before it.
const MOST_SCREENS: u64 = 200;

async fn tell(send: &mut SendStream, parcel: Kind) -> Result<(), Error> {
    send.write_all(&frame::encode(&Parcel::from(parcel))).await.map_err(|why| Code::Unavailable.because(why))
}

/// The next piece of an archive.
pub(super) async fn next_data(reader: &mut Reader<RecvStream>) -> Result<Option<Bytes>, Error> {
    match reader.next::<Parcel>(wire::CLIENT_FRAME_LIMIT).await?.kind {
        Some(Kind::Data(data)) => Ok(Some(data)),
        Some(Kind::Done(_)) => Ok(None),
        _ => Err(Code::Invalid.because("a parcel came out of order")),
    }
}

pub(super) async fn into_archive(upload: Upload) -> Result<Archive, Error> {
    let Output { path: object, size, sha256 } = upload.finish().await.map_err(internal)?;
    Ok(Archive { object, size, sha256 })
}

impl Service {
    pub(crate) async fn take_log(&self, link: &Link, chunk: LogChunk) {
        let (key, flushed) = (chunk.sandbox.unwrap_or_default(), chunk.flushed);
        // The last of a sandbox's output may come after its session has moved on to another, or to none.
        let was_there = |record: &SessionRecord| {
            (record.run == key.run && record.rank_of(&link.node).is_some()) || record.earlier_run == Some(key.run)
        };
        if chunk.sandbox.is_some()
            && let Some(record) = self.record(key.id()).await.ok().filter(was_there)
            && let Err(error) = self.write_log(&record, &link.node, chunk).await
        {
            warn!(session = key.session, %error, "log_not_written");
        }
        let asker = self.with(|shared| shared.agents.get_mut(link)?.questions.remove(&flushed));
        if let Some(asker) = asker {
            let _ = asker.send(Answer::default());
        }
    }

    async fn write_log(&self, record: &SessionRecord, node: &str, chunk: LogChunk) -> anyhow::Result<()> {
        self.peers.until_sure().await;
        if record.is_logged() && !chunk.data.is_empty() {
            self.logs.append(record.filing(), chunk.data).await?;
        }
        let Some(Repaint { history, size, .. }) = chunk.screen.filter(|_| record.work.evidence.is_none()) else {
            return Ok(());
        };
        let (rows, cols) = size.unwrap_or_default().cells();
        let text = tokio::task::spawn_blocking(move || berth_screen::text(&history, berth_screen::Size { rows, cols }))
            .await?;
        let name =
            format!("{node}-{:04x}-{}.txt", chunk.sandbox.unwrap_or_default().run >> 48, chunk.terminal % MOST_SCREENS);
        self.storage.write_screen(record.filing(), &name, text).await
    }

    pub(crate) async fn serve_porter(
        &self,
        node: &str,
        key: SandboxKey,
        mut send: SendStream,
        reader: Reader<RecvStream>,
    ) {
        let last =
            self.run_errand(node, key, &mut send, reader).await.map_or_else(Kind::Error, |()| Kind::Done(Keepalive {}));
        let _ = tell(&mut send, last).await;
    }

    async fn run_errand(
        &self,
        node: &str,
        key: SandboxKey,
        send: &mut SendStream,
        mut reader: Reader<RecvStream>,
    ) -> Result<(), Error> {
        let errand = match reader.next::<Parcel>(wire::HELLO_LIMIT).await?.kind {
            Some(Kind::Outputs(_)) => Errand::Outputs,
            Some(Kind::Workspace(_)) => Errand::Workspace,
            Some(Kind::Job(id)) => Errand::Job(id),
            _ => return Err(Code::Invalid.because("the errand is newer than the controller")),
        };
        let instruction = self.with(|shared| shared.cluster.instruction(node, key, errand))?;
        let record = self.record(key.id()).await?;
        let (archive, files) = match instruction {
            Instruction::Nothing => return Ok(()),
            Instruction::Unpack(archive) => return self.send_archive(archive, send).await,
            Instruction::Outputs => {
                tell(send, Kind::Pack(Pack::default())).await?;
                return self.take_outputs(node, &record, reader).await;
            }
            Instruction::Pack => {
                tell(send, Kind::Pack(Pack::default())).await?;
                (self.take_archive(&record, reader).await?, Vec::new())
            }
            Instruction::Evidence(patterns) => {
                tell(send, Kind::Pack(Pack { patterns })).await?;
                self.take_evidence(&record, reader).await?
            }
        };
        self.change(|shared| shared.cluster.carried(node, key, errand, archive, files)).await
    }

    async fn send_archive(&self, archive: Archive, send: &mut SendStream) -> Result<(), Error> {
        let damaged = |why: anyhow::Error| Code::Conflict.because(format!("{why:#}"));
        let mut chunks = self.storage.read_archive(archive).await.map_err(damaged)?;
        tell(send, Kind::Unpack(Keepalive {})).await?;
        while let Some(mut chunk) = chunks.try_next().await.map_err(damaged)? {
            while !chunk.is_empty() {
                tell(send, Kind::Data(chunk.split_to(chunk.len().min(wire::CHUNK)))).await?;
            }
        }
        Ok(())
    }

    async fn take_archive(&self, record: &SessionRecord, mut reader: Reader<RecvStream>) -> Result<Archive, Error> {
        let (limit, mut upload, mut size) =
            (self.config.limits.workspace, self.storage.write_archive(record.filing()), 0);
        let copied = async {
            while let Some(data) = next_data(&mut reader).await? {
                size += data.len() as u64;
                if size > limit.0 {
                    return Err(Code::Limit.because(format!("it is larger than limits.workspace, {limit}")));
                }
                upload.write(data).await.map_err(internal)?;
            }
            Ok(())
        };
        match copied.await {
            Ok(()) => into_archive(upload).await,
            Err(error) => Err((upload.abort().await, error).1),
        }
    }

    /// Stores each file, and then registers them all at once. Safe to repeat.
    async fn take_outputs(
        &self,
        node: &str,
        record: &SessionRecord,
        mut reader: Reader<impl AsyncRead + Unpin>,
    ) -> Result<(), Error> {
        // Two nodes may have files of the same name.
        let prefix = if record.rank_of(node) == Some(0) {
            String::new()
        } else {
            format!("{}/", berth_proto::ids::host_of(node))
        };
        let (limit, mut total, mut stored) = (self.config.limits.outputs, 0, BTreeMap::<String, Output>::new());
        let mut next = async || reader.next::<Parcel>(wire::CLIENT_FRAME_LIMIT).await.map(|frame| frame.kind);
        let mut frame = next().await?;
        while let Some(Kind::File(path)) = &frame {
            outputs::check_path(path).map_err(|why| Code::Invalid.because(why))?;
            if stored.len() >= outputs::MOST_FILES {
                return Err(Code::Limit.because(outputs::TOO_MANY));
            }
            let mut upload = self.storage.write_output(record.filing(), format!("{prefix}{path}"));
            let copied = async {
                loop {
                    let data = match next().await? {
                        Some(Kind::Data(data)) => data,
                        other => return Ok(other),
                    };
                    total += data.len() as u64;
                    if total > limit.0 {
                        return Err(Code::Limit.because(format!("they are larger than the limit of {limit}")));
                    }
                    upload.write(data).await.map_err(internal)?;
                }
            };
            frame = match copied.await {
                Ok(frame) => frame,
                Err(error) => return Err((upload.abort().await, error).1),
            };
            let output = upload.finish().await.map_err(internal)?;
            stored.insert(output.path.clone(), output);
        }
        if !matches!(frame, Some(Kind::Done(_))) {
            return Err(Code::Invalid.because("a frame of outputs came out of order"));
        }
        self.change(|shared| {
            shared.changes.push(Change::Outputs(record.id, stored.into_values().collect()));
            Ok(())
        })
        .await
    }
}
