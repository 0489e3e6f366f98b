//! Jobs: what the controller has run in a session's sandboxes. Each is stored before it is ordered, and ordered again
//! only if its node has never heard of it.

use berth_proto::api::{Health, StepState, TaskState};
use berth_proto::ids::SessionId;
use berth_proto::units::Span;
use berth_proto::wire::{self, Interrupt, JobStatus, Keepalive, Program, interrupt, job, order, to_agent};

use super::work::{Job, Purpose};
use super::{Cluster, Message};

const LONGEST_CHECK: Span = Span::seconds(30);
const KILL_AGAIN: Span = Span::seconds(5);

/// The script stands in the environment, which, unlike arguments, other users cannot read.
fn script(text: &str) -> Program {
    let argv = ["/bin/sh", "-c", r#"eval "unset BERTH_STEP; $BERTH_STEP""#, "step"].map(Into::into).into();
    Program { argv, variables: [("BERTH_STEP".into(), text.into())].into(), ..Program::default() }
}

/// How a job has ended.
pub(super) struct Outcome {
    pub(super) exit_code: i32,
    /// `None` is success.
    pub(super) error: Option<String>,
    /// Its program never ran.
    pub(super) is_fault: bool,
}

impl Cluster {
    pub(super) fn start_job(
        &mut self,
        id: SessionId,
        rank: usize,
        purpose: Purpose,
        timeout: Option<Span>,
    ) -> Option<()> {
        let due = timeout.map(|timeout| self.now + timeout);
        let work = &mut self.edit(id)?.work;
        work.jobs_ordered += 1;
        let job = Job { id: work.jobs_ordered, rank, purpose, due, is_late: false };
        work.jobs.push(job.clone());
        due.into_iter().for_each(|due| self.wake_at(id, due));
        self.send_job(id, &job);
        Some(())
    }

    fn kind_of(&self, id: SessionId, purpose: &Purpose) -> Option<job::Kind> {
        let template = || self.template_of(id).map(|stored| &stored.template);
        Some(match purpose {
            Purpose::Task(number) => {
                let task = self.record(id)?.work.tasks.iter().find(|task| task.id == *number)?;
                job::Kind::Task(Program {
                    argv: task.argv.iter().cloned().map(Into::into).collect(),
                    ..Program::default()
                })
            }
            Purpose::Step(pipeline, name) => {
                job::Kind::Step(script(&template()?.steps(*pipeline).iter().find(|plan| plan.name == *name)?.run))
            }
            Purpose::Health => job::Kind::Check(script(template()?.health.as_ref()?)),
            Purpose::Unpack | Purpose::Snapshot(_) | Purpose::Evidence => job::Kind::Transfer(Keepalive {}),
        })
    }

    pub(super) fn send_job(&mut self, id: SessionId, job: &Job) {
        if let Some(record) = self.record(id)
            && let Some(node) = record.parts.get(job.rank).map(|part| part.booking.node.clone())
        {
            let order = order::Kind::Job(wire::Job { id: job.id, kind: self.kind_of(id, &job.purpose) });
            self.send(&node, Message::Order(record.sandbox(), order));
        }
    }

    pub(super) fn interrupt(&mut self, id: SessionId, rank: usize, kind: interrupt::Kind) -> Option<()> {
        let record = self.record(id).filter(|record| !record.is_going())?;
        let (node, sandbox) = (record.parts.get(rank)?.booking.node.clone(), Some(record.sandbox()));
        self.send(&node, Message::Plain(to_agent::Kind::Interrupt(Interrupt { sandbox, kind: Some(kind) })));
        Some(())
    }

    pub(super) fn kill_late_jobs(&mut self, id: SessionId) -> Option<()> {
        let (jobs, again) = (self.record(id)?.work.jobs.clone(), self.now + KILL_AGAIN);
        for (index, job) in jobs.iter().enumerate() {
            if job.due.is_some_and(|due| self.has_come(id, due)) {
                self.edit(id)?.work.jobs[index] = Job { due: Some(again), is_late: true, ..job.clone() };
                self.wake_at(id, again);
                self.interrupt(id, job.rank, interrupt::Kind::Job(job.id));
            }
        }
        Some(())
    }

    pub(super) fn job_ended(&mut self, id: SessionId, rank: usize, result: &JobStatus) -> Option<()> {
        let index = self.record(id)?.work.jobs.iter().position(|job| job.id == result.id && job.rank == rank)?;
        let (job, exit_code) = (self.edit(id)?.work.jobs.remove(index), result.exit_code?);
        let error = match exit_code {
            0 => None,
            _ if !result.error.is_empty() => Some(format!("{:.500}", result.error)),
            _ if job.is_late => Some("timed out".into()),
            _ => Some(format!("exited with code {exit_code}")),
        };
        let outcome = Outcome { exit_code, error, is_fault: !result.error.is_empty() };
        match job.purpose {
            Purpose::Task(number) => self.task_ended(id, number, outcome),
            Purpose::Step(pipeline, name) => self.step_ended(id, pipeline, &name, outcome),
            Purpose::Health => self.checked(id, outcome.error),
            Purpose::Unpack => self.unpack_failed(id, outcome.error?),
            Purpose::Snapshot(name) => self.snapshot_ended(id, &name, outcome.error),
            Purpose::Evidence => {
                self.abort_closing(id, &format!("the evidence could not be packed: {}", outcome.error?))
            }
        }
    }

    /// Gives up every job, and kills it if its sandbox stays. Only an unpacking goes on there.
    pub(super) fn drop_jobs(&mut self, id: SessionId) -> Option<()> {
        let record = self.edit(id)?;
        let stays = !record.is_going();
        let jobs: Vec<_> = record.work.jobs.extract_if(.., |job| !stays || job.purpose != Purpose::Unpack).collect();
        record
            .work
            .tasks
            .iter_mut()
            .filter(|task| task.state == TaskState::Running)
            .for_each(|task| task.state = TaskState::Interrupted);
        for step in record.work.steps.iter_mut().filter(|step| step.state == StepState::Running) {
            (step.state, step.attempts) = (StepState::Waiting, step.attempts.saturating_sub(1));
        }
        for job in jobs {
            self.interrupt(id, job.rank, interrupt::Kind::Job(job.id));
            if let Purpose::Snapshot(name) = job.purpose {
                self.snapshot_ended(id, &name, Some("the session was stopped or paused meanwhile".into()));
            }
        }
        Some(())
    }

    pub(super) fn check_health(&mut self, id: SessionId) -> Option<()> {
        self.template_of(id)?.template.health.as_ref()?;
        let session = self
            .sessions
            .get(&id)
            .filter(|session| !session.record.work.has_job(|purpose| *purpose == Purpose::Health))?;
        self.has_come(id, session.next_check).then_some(())?;
        self.start_job(id, 0, Purpose::Health, Some(LONGEST_CHECK))
    }

    fn checked(&mut self, id: SessionId, error: Option<String>) -> Option<()> {
        let (now, healthy) = (self.now, error.is_none());
        self.sessions.get_mut(&id)?.next_check = now + self.template_of(id)?.template.health_interval;
        let health = &mut self.edit(id)?.work.health;
        let before = health.take();
        let since = before.as_ref().filter(|before| before.healthy == healthy).map_or(now, |before| before.since);
        *health = Some(Health { healthy, since, error: error.clone() });
        if before.is_none_or(|before| before.healthy) != healthy {
            let topic = if healthy { "health.recovered" } else { "health.failed" };
            self.log(id, Some(topic.into()), error.map(|error| format!("the health check {error}")));
        }
        Some(())
    }
}
