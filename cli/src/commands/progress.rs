//! Waits for a session, and shows a person what it waits for: its place in the queue, its slot, or its steps.

use std::collections::HashSet;
use std::convert::Infallible;
use std::time::Duration;

use anyhow::Result;
use berth_proto::api::{Session, State, Step, StepState};
use berth_proto::units::Time;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tokio::sync::watch;

use super::sessions::{follow, place_in_queue};
use crate::client::Client;
use crate::output::{message, or_dash, remark, say};

const NOTABLE_WAIT: Duration = Duration::from_secs(5);

fn status(session: &Session) -> Option<String> {
    let Session { id, state, .. } = session;
    if let Some(place) = place_in_queue(session) {
        return Some(format!("Session {id} is queued: {place}; {}", or_dash(session.reason.as_ref())));
    }
    let running: Vec<_> =
        session.steps.iter().filter(|step| step.state == StepState::Running).map(|step| step.name.as_str()).collect();
    match session.timeslot_start.filter(|&start| start > Time::now() && *state < State::Ready) {
        _ if !running.is_empty() => Some(format!("Session {id} is {state}: {}", running.join(", "))),
        Some(start) => Some(format!("Session {id} is reserved, and starts in {}", start.since(Time::now()).rounded())),
        None => {
            (session.changing || *state == State::Resuming).then(|| format!("Session {id} is {state}, and under way"))
        }
    }
}

pub(super) fn outcome(step: &Step) -> String {
    match (step.state, &step.error) {
        (StepState::Waiting, Some(error)) => format!("{error}, and will be tried again"),
        (StepState::Failed, Some(error)) => format!("failed: {error}"),
        (state, _) => state.to_string(),
    }
}

/// As `follow`.
pub(super) async fn watch(client: &Client, session: Session, is_done: impl Fn(&Session) -> bool) -> Result<Session> {
    let is_news =
        |step: &&Step| step.state != StepState::Running && (step.attempts > 0 || step.state == StepState::Skipped);
    let key = |step: &Step| (step.pipeline, step.name.clone(), step.attempts);
    let mut told: HashSet<_> = session.steps.iter().filter(is_news).map(key).collect();
    let (mut spinner, queued) = (None::<ProgressBar>, watch::Sender::new(None));
    let mut show = |session: &Session| {
        for step in session.steps.iter().filter(is_news).filter(|step| told.insert(key(step))) {
            spinner = None;
            remark(format_args!("{}: {} {}", step.pipeline, step.name, outcome(step)));
        }
        queued.send_replace(place_in_queue(session).and_then(|_| status(session)));
        if let Some(status) = status(session) {
            let spinner = spinner.get_or_insert_with(|| {
                let style = ProgressStyle::with_template("{msg} {spinner}")
                    .unwrap_or_else(|_| ProgressStyle::default_spinner());
                ProgressBar::new_spinner().with_style(style).with_finish(ProgressFinish::AndClear)
            });
            spinner.set_message(message(status));
            spinner.enable_steady_tick(Duration::from_millis(250));
        }
    };
    let following = follow(client, session, |session| {
        show(session);
        is_done(session)
    });
    tokio::select! {
        result = following => result,
        never = tell_once(&queued) => match never {},
    }
}

/// Without a terminal there is no spinner, and a long wait in the queue gets one line.
async fn tell_once(queued: &watch::Sender<Option<String>>) -> Infallible {
    while !rustix::termios::isatty(std::io::stderr()) {
        tokio::time::sleep(NOTABLE_WAIT).await;
        if let Some(status) = queued.send_replace(None) {
            say(status);
            break;
        }
    }
    std::future::pending().await
}

/// Follows a session that is ending to its end, and says what came of it.
pub(super) async fn see_out(client: &Client, session: Session) -> Result<Session> {
    let session = watch(client, session, |_| false).await?;
    if let Some(score) = &session.score {
        remark(format_args!(
            "Score: {} of {}. `berth show {}` has each check.",
            score.points.0, score.max.0, session.id
        ));
    }
    Ok(session)
}
