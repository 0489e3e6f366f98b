//! The commands that run something in a session: `session`, `attach` and `launch`.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use berth_proto::api::{Call, Session, State};
use berth_proto::ids::{self, SessionId};
use berth_proto::wire::{Open, Program};

use rustix::process::Signal;

use super::progress::{see_out, watch};
use super::sessions::time_left;
use crate::arguments::{self, Attach, Launch, Viewing};
use crate::client::Client;
use crate::credentials::variable;
use crate::defaults::Defaults;
use crate::output::{or_dash, print, remark, say};
use crate::request;
use crate::viewer::{self, EscapeKey, Signals};

/// How long a creation is tried again, under the same key, if the link is lost before its answer.
const CREATE_PATIENCE: Duration = Duration::from_secs(30);

/// The shell is there to say what to install where there is no Python at all.
const IPYTHON: [&str; 5] = [
    "sh",
    "-c",
    r#"command -v python3 >/dev/null && exec python3 -c "$1"
echo "[berth] $BERTH_NODE has no python3: install it, with ipython and fsspec." >&2; exit 127"#,
    "ipython",
    include_str!("ipython.py"),
];

fn program(argv: Vec<OsString>) -> Program {
    Program { argv: argv.into_iter().map(OsString::into_vec).collect(), ..Program::default() }
}

fn has_terminal() -> bool {
    rustix::termios::isatty(std::io::stdin())
}

/// Opens a terminal or, if stdin is none and nothing asks for one, a task.
async fn view(
    client: &Arc<Client>,
    mut open: Open,
    flags: &Viewing,
    defaults: &Defaults,
    signals: Signals,
) -> Result<u8> {
    if !has_terminal() && open.terminal == 0 && !open.read_only && flags.keep != Some(true) {
        return viewer::run_tasks(client, vec![(Open { reuse: false, ..open }, None)], signals).await;
    }
    open.keep = flags.keep.unwrap_or(defaults.keep);
    let default_escape = defaults
        .escape
        .as_deref()
        .map(str::parse)
        .transpose()
        .map_err(|why| anyhow!("escape, in config.toml: {why}"))?;
    viewer::run_terminal(client, open, flags.escape.or(default_escape).unwrap_or(EscapeKey::TILDE), signals).await
}

pub(super) async fn session(client: &Arc<Client>, mut flags: arguments::Session) -> Result<u8> {
    if flags.ipython {
        flags.argv = IPYTHON.map(Into::into).into();
    }
    let (defaults, mut signals) = (Defaults::load()?, Signals::catch()?);
    let request = Box::new(request::build(&flags, &defaults).await?);
    ensure!(request.detach || !flags.no_wait, "--no-wait goes with --detach");
    let create = Call::Create { request, key: Some(ids::hex(&ids::random::<16>())), attended: true };
    let created: Session = tokio::select! {
        biased;
        created = client.call_patiently(&create, CREATE_PATIENCE) => created?,
        signal = signals.next_fatal() => return Ok(viewer::exit_code_for(signal)),
    };
    let id = created.id;
    if flags.no_wait {
        return print(id).map(|()| 0);
    }
    let session = tokio::select! {
        biased;
        session = wait_until_up(client, created) => session?,
        signal = signals.next_fatal() => return give_up(client, id, signal).await,
    };
    let is_shell = flags.argv.is_empty();
    let open = Open { session: id.0, program: Some(program(flags.argv)), ..Open::default() };
    if session.detach {
        if !is_shell {
            viewer::start_unwatched(client, open).await?;
        }
        return print(id).map(|()| 0);
    }
    if is_shell && has_terminal() {
        remark(format_args!(
            "Session {id} on {}. Walltime remaining: {}.",
            session.nodes.join(","),
            or_dash(time_left(&session))
        ));
    }
    let result = view(client, open, &flags.viewing, &defaults, signals).await;
    if result.is_err()
        && client.call::<Session>(&Call::Show { id }).await.is_ok_and(|session| session.state == State::Ready)
    {
        // Its program never started, so nothing would end it.
        client.call::<Session>(&Call::Cancel { id }).await?;
    }
    if session.template.is_some()
        && result.is_ok()
        && let Ok(ending) = client.call::<Session>(&Call::Show { id }).await
        && ending.state >= State::Collecting
    {
        let mut signals = Signals::catch()?;
        tokio::select! {
                    ended = see_out(client, ending) => {
            // What follows the program's own end is a fault of collecting, grading or teardown.
            ended?.reason.iter().filter_map(|reason| reason.split_once("; ")).for_each(|(_, fault)| say(format_args!("Session {id}: {fault}.")));
        }
                    _ = signals.next_fatal() => {}
                }
    }
    result
}

/// If the controller cannot be told, it finds the session abandoned.
async fn give_up(client: &Client, id: SessionId, signal: Signal) -> Result<u8> {
    match tokio::time::timeout(Duration::from_secs(2), client.call::<Session>(&Call::Cancel { id })).await {
        Ok(Ok(_)) => remark(format_args!("Session {id} is cancelled.")),
        _ => bail!("session {id} could not be cancelled: try `berth cancel {id}`"),
    }
    Ok(viewer::exit_code_for(signal))
}

async fn wait_until_up(client: &Client, session: Session) -> Result<Session> {
    let has_started =
        |session: &Session| session.state.is_up() || matches!(session.state, State::Paused | State::Interrupted);
    let session = watch(client, session, has_started).await?;
    ensure!(
        session.state.is_up() || session.detach && session.state == State::Paused,
        "session {} did not start ({}): {}",
        session.id,
        session.state,
        or_dash(session.reason)
    );
    Ok(session)
}

pub(super) async fn attach(client: &Arc<Client>, flags: Attach) -> Result<u8> {
    let open = Open {
        session: flags.session.id.0,
        node: flags.node.unwrap_or_default(),
        terminal: flags.terminal.unwrap_or(0),
        reuse: !flags.new && flags.command.is_none() && flags.argv.is_empty(),
        read_only: flags.read_only,
        program: Some(Program { command: flags.command.unwrap_or_default(), ..program(flags.argv) }),
        ..Open::default()
    };
    let (id, defaults) = (flags.session.id, Defaults::load()?);
    let result = view(client, open.clone(), &flags.viewing, &defaults, Signals::catch()?).await;
    let is_refused =
        |error: &anyhow::Error| error.to_string().starts_with(&format!("session {id} is not running: it is"));
    let is_coming_back =
        |session: &Session| session.started_at.is_some() && matches!(session.state, State::Pending | State::Resuming);
    if !result.as_ref().is_err_and(is_refused) {
        return result;
    }
    let Some(session) = client.call(&Call::Show { id }).await.ok().filter(is_coming_back) else { return result };
    let mut signals = Signals::catch()?;
    tokio::select! {
        session = wait_until_up(client, session) => session?,
        signal = signals.next_fatal() => return Ok(viewer::exit_code_for(signal)),
    };
    view(client, open, &flags.viewing, &defaults, signals).await
}

pub(super) async fn launch(client: &Arc<Client>, flags: Launch) -> Result<u8> {
    let id = flags.session.id;
    // From inside, as with srun in an allocation, what the user has loaded and where they are comes along.
    let is_inside = variable("BERTH_SESSION_ID") == Some(id.to_string()) && variable("BERTH_SOCKET").is_some();
    let directory = if is_inside || flags.chdir.is_some() { request::directory(flags.chdir.as_deref())? } else { None };
    let variables = request::exported(&flags.export, is_inside, BTreeMap::new())?;
    let program = Some(Program { variables, directory: directory.unwrap_or_default(), ..program(flags.argv) });
    let nodes =
        if flags.all || flags.label { client.call::<Session>(&Call::Show { id }).await?.nodes } else { Vec::new() };
    let task = |node: String| {
        let rank = nodes.iter().position(|name| *name == node).or(node.parse().ok()).unwrap_or(0);
        let label =
            flags.label.then(|| format!("{rank:width$}: ", width = nodes.len().saturating_sub(1).to_string().len()));
        (Open { session: id.0, node, program: program.clone(), ..Open::default() }, label)
    };
    let chosen = if flags.all && !nodes.is_empty() { nodes.clone() } else { vec![flags.node.unwrap_or_default()] };
    viewer::run_tasks(client, chosen.into_iter().map(task).collect(), Signals::catch()?).await
}
