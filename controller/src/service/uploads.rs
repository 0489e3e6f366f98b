//! What nodes send about sessions: their logs and, at the end, their outputs.

use std::collections::BTreeMap;

use berth_proto::api::Output;
use berth_proto::outputs;
use berth_proto::reader::Reader;
use berth_proto::wire::{self, Answer, Code, Error, LogChunk, Parcel, SandboxKey, parcel::Kind};
use tokio::io::AsyncRead;
use tracing::warn;

use super::{Service, internal};
use crate::cluster::Link;
use crate::store::Change;

impl Service {
    pub(crate) async fn take_log(&self, link: &Link, LogChunk { sandbox, data, flushed, .. }: LogChunk) {
        let key = sandbox.unwrap_or_default();
        if !data.is_empty()
            && let Ok(record) = self.record(key.id()).await
            && record.run == key.run
            && record.rank_of(&link.node).is_some()
            && record.is_logged()
            && let Err(error) = self.logs.append(record.filing(), data).await
        {
            warn!(session = key.session, %error, "log_not_written");
        }
        let asker = self.with(|shared| shared.agents.get_mut(link)?.questions.remove(&flushed));
        let _ = asker.map(|asker| asker.send(Answer::default()));
    }

    pub(crate) async fn serve_porter(
        &self,
        node: &str,
        key: SandboxKey,
        mut send: quinn::SendStream,
        mut reader: Reader<quinn::RecvStream>,
    ) {
        let carried = async {
            let errand = reader.next::<Parcel>(wire::HELLO_LIMIT).await?.kind;
            let record = self.record(key.id()).await?;
            if record.run != key.run || record.state.has_ended() {
                return Err(Code::NotFound.because("the controller no longer knows the sandbox"));
            }
            if let Some(Kind::Outputs(_)) = errand {
                let _ =
                    send.write_all(&berth_proto::frame::encode(&Parcel::from(Kind::Pack(Default::default())))).await;
                self.take_outputs(node, &record, reader).await?;
            }
            Ok(Kind::Done(Default::default()))
        };
        let last = carried.await.unwrap_or_else(Kind::Error);
        let _ = send.write_all(&berth_proto::frame::encode(&Parcel::from(last))).await;
    }

    /// Stores each file, and then registers them all at once. Safe to repeat.
    async fn take_outputs(
        &self,
        node: &str,
        record: &crate::cluster::SessionRecord,
        mut reader: Reader<impl AsyncRead + Unpin>,
    ) -> Result<(), Error> {
        // Two nodes may have files of the same name.
        let prefix = if record.rank_of(node) == Some(0) { String::new() } else { format!("{node}/") };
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
