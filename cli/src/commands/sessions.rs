//! The commands that look at sessions, extend them and cancel them.

use std::time::Duration;

use anyhow::Result;
use berth_proto::api::{self, Call, Filter, Page, Session};
use berth_proto::ids::SessionId;
use berth_proto::units::{ByteSize, Time, Walltime};

use crate::client::Client;
use crate::output::{Column, Output, align, or_dash, remark, say};

const COLUMNS: &[Column<Session>] = &[
    ("ID", false, |session| session.id.to_string()),
    ("NAME", false, |session| or_dash(session.name.as_ref())),
    ("OWNER", false, |session| session.owner.clone()),
    ("STATE", false, |session| session.state.to_string()),
    ("NODES", false, |session| match session.nodes.as_slice() {
        [] => format!("({})", session.resources.nodes),
        [first, _, _, _, _, ..] => format!("{first} and {} more", session.nodes.len() - 1),
        nodes => nodes.join(","),
    }),
    ("LEFT", false, |session| or_dash(time_left(session))),
    ("VCLUSTER", true, |session| session.vcluster.clone()),
    ("TENANT", true, |session| or_dash(session.tenant.as_ref())),
    ("CREATED", true, |session| format!("{:.0}", session.created_at)),
    ("EXIT", true, |session| or_dash(session.exit_code)),
    ("TEMPLATE", true, |session| or_dash(session.template.as_ref())),
    ("SCORE", true, |session| {
        or_dash(session.score.as_ref().map(|score| format!("{}/{}", score.points.0, score.max.0)))
    }),
    ("REASON", false, |session| match session.timeslot_start.filter(|_| session.state == api::State::Scheduled) {
        Some(start) => format!("starts at {start:.0}"),
        None => session.reason.clone().unwrap_or_default(),
    }),
];

const TERMINAL_COLUMNS: &[Column<api::Terminal>] = &[
    ("TERMINAL", false, |terminal| terminal.id.to_string()),
    ("NODE", false, |terminal| terminal.node.clone()),
    ("KIND", false, |terminal| {
        if terminal.pipes {
            "task"
        } else if terminal.kept {
            "kept"
        } else {
            "terminal"
        }
        .into()
    }),
    ("VIEWERS", false, |terminal| terminal.viewers.to_string()),
    ("COMMAND", false, |terminal| terminal.command.clone()),
];

const STEP_COLUMNS: &[Column<api::Step>] = &[
    ("STEP", false, |step| step.name.clone()),
    ("PIPELINE", false, |step| step.pipeline.to_string()),
    ("TRIES", false, |step| step.attempts.to_string()),
    ("STATE", false, super::progress::outcome),
];

const TASK_COLUMNS: &[Column<api::Task>] = &[
    ("TASK", false, |task| task.id.to_string()),
    ("STATE", false, |task| task.state.to_string()),
    ("EXIT", false, |task| or_dash(task.exit_code)),
    ("COMMAND", false, |task| format!("{:.120}", task.argv.join(" "))),
];

const CHECK_COLUMNS: &[Column<api::Check>] = &[
    ("CHECK", false, |check| check.name.clone()),
    ("RESULT", false, |check| if check.passed { "passed" } else { "failed" }.into()),
    ("POINTS", false, |check| format!("{}/{}", check.points.0, check.max.0)),
];

pub(super) fn time_left(session: &Session) -> Option<String> {
    let left = session
        .deadline
        .map(|deadline| deadline.since(Time::now().max(session.timeslot_start.unwrap_or_default())))
        .or(session.walltime_left);
    (!session.state.has_ended()).then(|| left.map_or("unbounded".into(), |left| left.rounded()))
}

pub(super) fn place_in_queue(session: &Session) -> Option<String> {
    let queue = session.queue.as_ref()?;
    let start = queue.estimated_start.map_or("unknown".into(), |at| format!("in {}", at.since(Time::now()).rounded()));
    let place = if queue.position == 0 { "in Slurm".into() } else { format!("position {}", queue.position) };
    Some(format!("{place}, estimated start {start}"))
}

pub(crate) async fn fetch(client: &Client, mut filter: Filter) -> Result<Vec<Session>> {
    let mut sessions = Vec::new();
    loop {
        let page: Page<Session> = client.call(&Call::List(filter.clone())).await?;
        sessions.extend(page.items);
        filter.after = page.next;
        if filter.after.is_none() {
            return Ok(sessions);
        }
    }
}

pub(super) async fn list(client: &Client, filter: Filter, output: Output) -> Result<()> {
    let page = Page { items: fetch(client, filter).await?, next: None };
    output.print(&page, || output.table(&page.items, COLUMNS))
}

fn describe(session: &Session) -> String {
    let time = |time: Option<Time>| time.map(|time| format!("{time:.0}"));
    let (resources, size) = (&session.resources, |bytes| ByteSize(bytes).rounded());
    let some = |count: u32| (count > 0).then(|| count.to_string());
    let list = |items: Vec<String>| (!items.is_empty()).then(|| items.join(", "));
    let fields = [
        ("Session", Some(session.id.to_string())),
        ("Name", session.name.clone()),
        ("State", Some(session.state.to_string())),
        ("Reason", session.reason.clone()),
        ("Queue", place_in_queue(session)),
        ("Slurm job", session.slurm_job.map(|job| job.to_string())),
        ("Exit code", session.exit_code.map(|code| code.to_string())),
        ("Error", session.error.clone()),
        ("Score", session.score.as_ref().map(|score| format!("{} of {}", score.points.0, score.max.0))),
        (
            "Health",
            session.health.as_ref().map(|health| match &health.error {
                Some(error) => format!("unhealthy since {:.0}: the check {error}", health.since),
                None => "healthy".into(),
            }),
        ),
        (
            "Template",
            session.template.as_ref().map(|name| format!("{name}, version {}", or_dash(session.template_version))),
        ),
        ("Variables", list(session.variables.iter().map(|(name, value)| format!("{name}={value}")).collect())),
        ("Ports", list(session.ports.iter().map(|(name, port)| format!("{name}={port}")).collect())),
        ("Class", some(session.class.into())),
        (
            "Timeslot",
            time(session.timeslot_start)
                .zip(time(session.timeslot_end))
                .map(|(start, end)| format!("{start} to {end}")),
        ),
        ("Reservation", session.reservation_id.clone()),
        ("Owner", Some(session.owner.clone())),
        ("Tenant", session.tenant.clone()),
        ("Vcluster", Some(session.vcluster.clone())),
        ("Nodes", list(session.nodes.clone()).or(some(resources.nodes))),
        ("Sensitive", session.sensitive.then(|| "yes: recorded, one viewer at a time".into())),
        ("Exclusive", resources.exclusive.then(|| "yes".into())),
        (
            "Constraints",
            list(
                resources
                    .constraints
                    .iter()
                    .map(|(key, value)| format!("{key}:{value}").trim_end_matches(':').into())
                    .collect(),
            ),
        ),
        ("CPUs per node", some(resources.cpus)),
        ("Memory per node", resources.mem.map(|mem| mem.to_string())),
        ("GPUs per node", some(resources.gpus)),
        ("Uenv", session.environment.uenv.clone()),
        ("View", session.environment.view.clone()),
        ("Network", Some(session.environment.network.to_string())),
        ("Created", time(Some(session.created_at))),
        ("Started", time(session.started_at)),
        ("Deadline", time(session.deadline)),
        ("Time left", time_left(session)),
        ("Ended", time(session.ended_at)),
        ("CPU used", session.usage.as_ref().map(|usage| format!("{:.2}s", usage.cpu_seconds))),
        (
            "Memory used",
            session
                .usage
                .as_ref()
                .map(|usage| format!("{} now, {} at most", size(usage.memory_bytes), size(usage.memory_peak_bytes))),
        ),
    ];
    align(fields.into_iter().filter_map(|(name, value)| Some(vec![name.into(), value?])))
}

pub(super) async fn show(client: &Client, id: SessionId, output: Output) -> Result<()> {
    let session: Session = client.call(&Call::Show { id }).await?;
    let checks = session.score.as_ref().map_or(&[][..], |score| &score.checks);
    let tables = [
        output.table(&session.terminals, TERMINAL_COLUMNS),
        output.table(&session.tasks, TASK_COLUMNS),
        output.table(&session.steps, STEP_COLUMNS),
        output.table(checks, CHECK_COLUMNS),
    ];
    let filled = tables.into_iter().filter(|table| table.lines().count() > 1);
    output.print(&session, || [describe(&session)].into_iter().chain(filled).collect::<Vec<_>>().join("\n"))
}

pub(super) async fn extend(client: &Client, id: SessionId, by: Walltime) -> Result<()> {
    let session: Session = client.call(&Call::Extend { id, by }).await?;
    remark(format_args!("Session {id}: walltime remaining {}.", or_dash(time_left(&session))));
    Ok(())
}

/// Follows a session, through any outage, until `is_done`.
pub(super) async fn follow(
    client: &Client,
    mut session: Session,
    mut is_done: impl FnMut(&Session) -> bool,
) -> Result<Session> {
    while !is_done(&session) && !session.state.has_ended() {
        session = client
            .call_patiently(
                &Call::Wait { id: session.id, state: session.state, revision: Some(session.revision) },
                Duration::MAX,
            )
            .await?;
    }
    Ok(session)
}

/// One that cannot be cancelled does not keep the others from it. Returns the exit code.
pub(crate) async fn cancel(client: &Client, ids: &[SessionId], wait: bool) -> Result<u8> {
    let mut cancelled = Vec::new();
    for &id in ids {
        match client.call::<Session>(&Call::Cancel { id }).await {
            Ok(session) => cancelled.push(session),
            Err(error) if !client.was_reached() => return Err(error.into()),
            Err(error) => say(error),
        }
    }
    let code = if cancelled.len() == ids.len() { 0 } else { crate::FAILURE };
    for session in cancelled {
        follow(client, session, |_| !wait).await?;
    }
    Ok(code)
}
