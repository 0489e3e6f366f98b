//! CloudEvents from outside systems, such as a lab's portal and its grader.

use berth_proto::api::{self, Score};
use berth_proto::ids::{self, SessionId};
use berth_proto::wire::{Code, Error};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Caller, Service};
use crate::cluster::Announcement;

const LARGEST_SCORE: usize = 64 << 10;

/// A CloudEvent 1.0 about a session. Other attributes are ignored.
#[derive(Deserialize, utoipa::ToSchema)]
pub(crate) struct OutsideEvent {
    pub(crate) specversion: String,
    pub(crate) id: String,
    pub(crate) source: String,
    /// lds.session.started, lds.session.ended, grading.session.completed or grading.session.failed.
    #[serde(rename = "type")]
    pub(crate) kind: String,
    /// The session's id, unless `data.session_id` gives it.
    pub(crate) subject: Option<String>,
    /// With `score`, or `points` and `max`, from a grader; with `reason` from one that failed.
    #[serde(default)]
    pub(crate) data: Value,
}

fn score_in(data: &Value) -> Result<Score, String> {
    let given = |keys: [&str; 2]| keys.iter().map(|&key| &data[key]).find(|value| !value.is_null());
    let score = match given(["score", "points"]) {
        Some(score @ Value::Object(fields)) if fields.contains_key("points") => score.clone(),
        Some(points @ Value::Number(_)) => {
            json!({"points": points, "max": given(["max", "max_score"]).unwrap_or(&json!(0)), "checks": data.get("checks").unwrap_or(&json!([]))})
        }
        _ => return Err("the event has no score: give data.score as {\"points\", \"max\", \"checks\"}".into()),
    };
    if score.to_string().len() > LARGEST_SCORE {
        return Err("a score is 64 KiB at most".into());
    }
    serde_json::from_value(score).map_err(|why| format!("the score is malformed: {why}"))
}

impl OutsideEvent {
    fn understand(&self) -> Result<(SessionId, Announcement), String> {
        if self.specversion != "1.0" || self.id.is_empty() || self.source.is_empty() {
            return Err("a CloudEvent has the specversion 1.0, an id and a source".into());
        }
        let named = match &self.data["session_id"] {
            Value::Null => self
                .subject
                .clone()
                .ok_or("the event names no session: give its id as the subject, or as data.session_id")?,
            Value::String(text) => text.clone(),
            other => other.to_string(),
        };
        let what = match self.kind.trim_end_matches(".v1") {
            "lds.session.started" => Announcement::Started,
            "lds.session.ended" => Announcement::Ended,
            "grading.session.completed" => Announcement::Graded(score_in(&self.data)?),
            "grading.session.failed" => {
                let why =
                    self.data["reason"].as_str().or(self.data["error"].as_str()).unwrap_or("the grader gave no reason");
                Announcement::GradingFailed(format!("{:.500}", why.replace(char::is_control, " ")))
            }
            other => {
                let known = "lds.session.started, lds.session.ended, grading.session.completed, grading.session.failed";
                return Err(format!("the type {other:.100?} is not one of: {known}"));
            }
        };
        Ok((named.parse()?, what))
    }
}

impl Service {
    pub(crate) fn check_sender(&self, caller: &Caller) -> Result<(), Error> {
        caller.check_outside()?;
        if self.config.events.senders.contains(&caller.user) {
            Ok(())
        } else {
            caller.check_admin("post events, besides events.senders")
        }
    }

    pub(crate) async fn announce(&self, caller: &Caller, event: &OutsideEvent) -> Result<api::Session, Error> {
        self.check_sender(caller)?;
        let (id, what) = event.understand().map_err(|why| Code::Invalid.because(why))?;
        let mark = ids::hex(&ids::sha256(json!([event.source, event.id]).to_string().as_bytes())[..12]);
        // A session that has ended is read, changed and written back, which two events must not do at once.
        let _turn = self.announcing.lock().await;
        let record = self.record(id).await?;
        self.change(|shared| shared.cluster.announce(&record, mark, what, &caller.user)).await?;
        self.view(id).await
    }
}
