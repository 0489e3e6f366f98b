//! Recordings of sensitive sessions. Each frame is written before it is passed on, so nothing is typed or shown that
//! is not recorded.

mod asciicast;
mod tape;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, Weak};
use std::time::Duration;

use berth_proto::reader::Reader;
use berth_proto::units::Time;
use berth_proto::wire::leave::How;
use berth_proto::wire::{self, Attach, ClientFrame, Code, Error, Leave, Open, Order, ServerFrame};
use berth_proto::wire::{client_frame, order, server_frame};
use berth_proto::{files, frame};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use prost::Message;
use tokio::sync::{Mutex, mpsc, watch};
use tokio::task::spawn_blocking;

pub(crate) use self::tape::Anchor;
use self::tape::{Entry, Tape, Writer};
use crate::cluster::{Filing, SessionRecord};
use crate::relay::{Inlet, Outlet};
use crate::service::{Claim, Service, internal, unreadable};
use crate::store::Change;

/// How often a recording is synced to disk and anchored in the database, while it grows.
const ANCHOR_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Recordings {
    directory: PathBuf,
    open: std::sync::Mutex<HashMap<Filing, Weak<Deck>>>,
}

/// A recording that is being written.
struct Deck {
    writer: Arc<Mutex<Option<Writer>>>,
    /// Changes with each new stream, which ends the one before.
    turn: watch::Sender<()>,
}

impl Recordings {
    pub(crate) fn open(state_dir: &Path) -> anyhow::Result<Self> {
        let directory = state_dir.join("recordings");
        files::make_dir(&directory)?;
        Ok(Self { directory, open: Default::default() })
    }

    fn deck(&self, key: Filing) -> Arc<Deck> {
        let mut open = self.open.lock().unwrap_or_else(PoisonError::into_inner);
        open.retain(|_, deck| deck.strong_count() > 0);
        let deck = open.get(&key).and_then(Weak::upgrade);
        let deck = deck.unwrap_or_else(|| Arc::new(Deck { writer: Arc::default(), turn: watch::Sender::new(()) }));
        open.insert(key, Arc::downgrade(&deck));
        deck
    }
}

async fn tape_of(service: &Service, key: Filing) -> Result<Tape, Error> {
    service.stored().await?;
    Ok(Tape {
        path: service.recordings.directory.join(key.to_string()),
        sealer: service.authority.sealer(&format!("recording {key}")),
        anchor: service.store.anchor(key.id).await.map_err(unreadable)?,
    })
}

fn failure(error: impl std::fmt::Display) -> Error {
    tracing::error!(error = format!("{error:#}"), "recording_failed");
    Code::Internal.because(format!("the terminal was stopped, because it cannot be recorded: {error:#}"))
}

pub(crate) struct Recorder {
    service: Arc<Service>,
    key: Filing,
    viewer: u64,
    deck: Arc<Deck>,
    turn: watch::Receiver<()>,
    claim: std::sync::Mutex<Option<Claim>>,
}

impl Recorder {
    pub(crate) async fn start(service: Arc<Service>, claim: Claim, attach: &Attach) -> Result<Self, Error> {
        let (key, viewer, deck) = (claim.filing, claim.viewer, service.recordings.deck(claim.filing));
        deck.turn.send_replace(());
        let recorder = Self { service, key, viewer, turn: deck.turn.subscribe(), deck, claim: Some(claim).into() };
        let program =
            attach.grant.as_ref().and_then(|grant| match Order::decode(grant.order.as_slice()).ok()?.kind? {
                order::Kind::Spawn(program) => Some(wire::Program { variables: Default::default(), ..program }),
                _ => None,
            });
        let open = Some(Open { program, ..attach.open.clone().unwrap_or_default() });
        recorder.record(Entry { open, ..Entry::default() }).await.inspect_err(|_| recorder.release())?;
        Ok(recorder)
    }

    fn claim(&self) -> std::sync::MutexGuard<'_, Option<Claim>> {
        self.claim.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The viewer has gone for good, and another may come.
    fn release(&self) {
        self.claim().take().into_iter().for_each(|mut claim| claim.heard = None);
    }

    async fn with_writer<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Writer) -> anyhow::Result<T> + Send + 'static,
    ) -> Result<T, Error> {
        let mut slot = self.deck.writer.clone().lock_owned().await;
        let tape = if slot.is_none() { Some(tape_of(&self.service, self.key).await?) } else { None };
        self.service.peers.until_sure().await;
        let done = spawn_blocking(move || {
            // After a failure it is opened and checked anew.
            let mut writer =
                tape.map_or_else(|| slot.take().ok_or_else(|| anyhow::anyhow!("it is closed")), Tape::into_writer)?;
            job(&mut writer).inspect(|_| *slot = Some(writer))
        });
        done.await.map_err(failure)?.map_err(failure)
    }

    async fn record(&self, entry: Entry) -> Result<(), Error> {
        let (entry, limit) =
            (Entry { at_ms: Time::now().0, viewer: self.viewer, ..entry }, self.service.config.limits.recording);
        self.with_writer(move |writer| writer.append(&entry, limit)).await
    }

    /// All of it happens in the job, which goes on if this is dropped: an anchor is given only once.
    async fn anchor(&self) -> Result<(), Error> {
        let (service, id) = (self.service.clone(), self.key.id);
        self.with_writer(move |writer| {
            let anchor = writer.sync()?.map(|anchor| Change::Anchor(id, anchor));
            service.with(|shared| shared.changes.extend(anchor));
            Ok(())
        })
        .await
    }

    pub(crate) async fn relay(
        self,
        (mut to_agent, from_agent): (quinn::SendStream, Reader<quinn::RecvStream>),
        (to_viewer, from_viewer): (&mut impl Outlet, Reader<impl Inlet>),
    ) -> Result<(), Error> {
        let mut turn = self.turn.clone();
        let anchoring = async {
            loop {
                self.anchor().await?;
                tokio::time::sleep(ANCHOR_INTERVAL).await;
            }
        };
        let result = tokio::select! {
            result = self.pass_input(from_viewer, &mut to_agent) => result,
            result = self.pass_output(from_agent, to_viewer) => result,
            result = anchoring => result,
            _ = turn.changed() => Ok(()),
        };
        let result = result.and(self.anchor().await);
        if result.as_ref().is_err_and(|error| error.code() == Code::Internal) {
            to_agent
                .put(
                    frame::encode(&ClientFrame::from(client_frame::Kind::Leave(Leave { how: How::HangUp.into() })))
                        .into(),
                )
                .await;
            self.release();
        }
        result
    }

    async fn pass_input(
        &self,
        mut from_viewer: Reader<impl Inlet>,
        to_agent: &mut quinn::SendStream,
    ) -> Result<(), Error> {
        loop {
            let input: ClientFrame = from_viewer.next(wire::CLIENT_FRAME_LIMIT).await?;
            self.claim().iter_mut().for_each(|claim| claim.heard = Some(Time::now()));
            let (bytes, is_leaving) = (frame::encode(&input), matches!(input.kind, Some(client_frame::Kind::Leave(_))));
            if !matches!(input.kind, Some(client_frame::Kind::Credit(_) | client_frame::Kind::Keepalive(_))) {
                self.record(Entry { input: Some(input), ..Entry::default() }).await?;
            }
            to_agent.put(bytes.into()).await;
            if is_leaving {
                self.release();
                return std::future::pending().await;
            }
        }
    }

    async fn pass_output(
        &self,
        mut from_agent: Reader<quinn::RecvStream>,
        to_viewer: &mut impl Outlet,
    ) -> Result<(), Error> {
        while let Ok(output) = from_agent.next::<ServerFrame>(wire::MESSAGE_LIMIT).await {
            let (bytes, is_last) = (
                frame::encode(&output),
                matches!(output.kind, Some(server_frame::Kind::Exit(_) | server_frame::Kind::Error(_))),
            );
            self.record(Entry { output: Some(output), ..Entry::default() }).await?;
            if is_last {
                self.anchor().await?;
                self.release();
            }
            to_viewer.put(bytes.into()).await;
        }
        Ok(())
    }
}

/// Verifies the whole recording, and then gives it as asciicast v2.
pub(crate) async fn export(
    service: &Service,
    record: &SessionRecord,
) -> Result<BoxStream<'static, Result<Bytes, Error>>, Error> {
    let id = record.id;
    let damaged = move |error: anyhow::Error| {
        Code::Conflict.because(format!("the recording of session {id} fails verification: {error:#}"))
    };
    let tape = tape_of(service, record.filing()).await?;
    let (end, tape) = spawn_blocking(move || (tape.play(u64::MAX, |_| Ok(())), tape)).await.map_err(internal)?;
    let (end, title, created_at) =
        (end.map_err(damaged)?, format!("berth session {id} of {}", record.owner), record.created_at);
    let (sender, chunks) = mpsc::channel(4);
    spawn_blocking(move || {
        let mut cast = asciicast::Cast::new(title, created_at);
        let send = |text: String| if text.is_empty() { Ok(()) } else { Ok(sender.blocking_send(Ok(text.into()))?) };
        if let Err(error) = tape.play(end.length, |entry| send(cast.add(entry))).and_then(|_| send(cast.finish())) {
            let _ = sender.blocking_send(Err(damaged(error)));
        }
    });
    Ok(stream::unfold(chunks, async |mut chunks| Some((chunks.recv().await?, chunks))).boxed())
}
