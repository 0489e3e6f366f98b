//! The commands that pause, resume and finish a session, queue its tasks and manage its snapshots. Each returns when
//! it is done.

use anyhow::{Result, bail, ensure};
use berth_proto::api::{self, Action, Call, Download, Page, Session, SnapshotAction, State};
use berth_proto::ids::SessionId;
use berth_proto::units::ByteSize;

use super::history::write_archive;
use super::progress::{see_out, watch};
use super::templates;
use crate::arguments::lifecycle::{Lifecycle, Snapshot};
use crate::client::Client;
use crate::output::{Column, or_dash, print, remark};

const SNAPSHOT_COLUMNS: &[Column<api::Snapshot>] = &[
    ("NAME", false, |snapshot| snapshot.name.clone()),
    ("CREATED", false, |snapshot| format!("{:.0}", snapshot.created_at)),
    ("SIZE", false, |snapshot| ByteSize(snapshot.size).rounded()),
    ("SHA-256", true, |snapshot| or_dash(snapshot.sha256.as_ref())),
    ("STATE", false, |snapshot| match &snapshot.error {
        Some(error) => format!("failed: {error}"),
        None => if snapshot.ready { "ready" } else { "being made" }.into(),
    }),
];

fn standing(session: &Session) -> String {
    format!("session {} is {}: {}", session.id, session.state, or_dash(session.reason.as_ref()))
}

pub(super) async fn run(client: &Client, command: Lifecycle) -> Result<()> {
    let act = async |id, action| client.call::<Session>(&Call::Act { id, action }).await;
    match command {
        Lifecycle::Submit { session, argv } => {
            print(client.call::<api::Task>(&Call::Submit { id: session.id, argv }).await?.id)
        }
        Lifecycle::Pause(which) => await_pause(client, act(which.id, Action::Pause).await?).await,
        Lifecycle::Resume(which) => await_resume(client, act(which.id, Action::Resume).await?).await,
        Lifecycle::Retry(which) => await_resume(client, act(which.id, Action::Retry).await?).await,
        Lifecycle::Continue(which) => await_resume(client, act(which.id, Action::Continue).await?).await,
        Lifecycle::Finish(which) => {
            let session = see_out(client, act(which.id, Action::Finish).await?).await?;
            ensure!(session.state == State::Completed || session.score.is_some(), standing(&session));
            Ok(())
        }
        Lifecycle::Snapshot(command) => snapshot(client, command).await,
        Lifecycle::Evidence { id } => write_archive(client, &Download::Evidence { id }).await,
        Lifecycle::Template(command) => templates::run(client, command).await,
    }
}

async fn await_pause(client: &Client, session: Session) -> Result<()> {
    let session = watch(client, session, |session| !session.changing).await?;
    ensure!(session.state == State::Paused, standing(&session));
    match session.reason.as_ref().and_then(|reason| reason.split_once("; ")) {
        Some((_, loss)) => bail!("session {} is paused, but {loss}", session.id),
        None => remark(format_args!("Session {0} is paused. `berth resume {0}` wakes it.", session.id)),
    }
    Ok(())
}

async fn await_resume(client: &Client, session: Session) -> Result<()> {
    let was_interrupted = session.state == State::Interrupted;
    let has_settled = |session: &Session| {
        !session.changing && (session.state.is_up() || matches!(session.state, State::Paused | State::Interrupted))
    };
    let session = watch(client, session, has_settled).await?;
    if let Some(error) = &session.error {
        bail!("{error}; session {} is {}, with its workspace as it was", session.id, session.state);
    }
    // With only a task to run again, a paused session stays so.
    ensure!(session.state.is_up() || session.state == State::Paused, standing(&session));
    if was_interrupted {
        remark("If the node was out of reach, the workspace is as it was when the session was last paused.");
    }
    remark(format_args!(
        "Session {} is {}{}{}.",
        session.id,
        session.state,
        if session.nodes.is_empty() { "" } else { " on " },
        session.nodes.join(",")
    ));
    Ok(())
}

async fn snapshot(client: &Client, command: Snapshot) -> Result<()> {
    let call = async |id: SessionId, name: &str, action| {
        client.call::<Session>(&Call::Snapshot { id, name: name.into(), action }).await
    };
    match command {
        Snapshot::Create { id, name } => {
            let made = |session: &Session| session.snapshots.iter().find(|snapshot| snapshot.name == name).cloned();
            let is_done = |session: &Session| made(session).is_none_or(|made| made.ready || made.error.is_some());
            let session = watch(client, call(id, &name, SnapshotAction::Create).await?, is_done).await?;
            match made(&session) {
                Some(made) if made.ready => {
                    remark(format_args!("The snapshot {name} is stored: {}.", ByteSize(made.size).rounded()))
                }
                other => bail!(
                    "the snapshot {name} was not made: {}",
                    other.and_then(|made| made.error).unwrap_or("it was deleted".into())
                ),
            }
        }
        Snapshot::Restore { id, name } => await_resume(client, call(id, &name, SnapshotAction::Restore).await?).await?,
        Snapshot::Delete { id, name } => call(id, &name, SnapshotAction::Delete).await.map(drop)?,
        Snapshot::Get { id, name, rank } => write_archive(client, &Download::Snapshot { id, name, rank }).await?,
        Snapshot::List { session, output } => {
            let page =
                Page { items: client.call::<Session>(&Call::Show { id: session.id }).await?.snapshots, next: None };
            output.print(&page, || output.table(&page.items, SNAPSHOT_COLUMNS))?;
        }
    }
    Ok(())
}
