//! The one executor of setup, collect, grading and teardown. It starts the steps that can start, and never waits.

use berth_proto::api::{Pipeline, Step, StepPlan, StepState};
use berth_proto::ids::SessionId;
use berth_proto::units::Span;

use super::jobs::Outcome;
use super::records::Duty;
use super::{Cluster, Purpose, SessionRecord};
use crate::templates::expression;

const MOST_AT_ONCE: usize = 16;
const LONGEST_DELAY: Span = Span::minutes(10);

pub(super) enum Progress {
    Working,
    Done,
    Failed(String),
}

fn find<'a>(record: &'a SessionRecord, pipeline: Pipeline, name: &str) -> Option<&'a Step> {
    record.work.steps.iter().find(|step| step.pipeline == pipeline && step.name == name)
}

fn has_ended(step: &Step) -> bool {
    !matches!(step.state, StepState::Waiting | StepState::Running)
}

impl Cluster {
    pub(super) fn run_pipeline(&mut self, id: SessionId, pipeline: Pipeline) -> Progress {
        let Some(stored) = self.template_of(id).cloned() else { return Progress::Done };
        let is_warm = self.record(id).is_some_and(|record| record.duty == Some(Duty::Warm));
        let plans: Vec<_> = stored.template.steps(pipeline).iter().filter(|plan| !(is_warm && plan.always)).collect();
        for plan in &plans {
            if self.record(id).is_some_and(|record| find(record, pipeline, &plan.name).is_none()) {
                let step = Step { pipeline, name: plan.name.clone(), ..Step::default() };
                self.edit(id).into_iter().for_each(|record| record.work.steps.push(step.clone()));
            }
        }
        loop {
            let Some(record) = self.record(id) else { return Progress::Working };
            let steps = || plans.iter().filter_map(|plan| Some((plan, find(record, pipeline, &plan.name)?)));
            // A check that fails is a result, not a failure of grading.
            let is_fatal = |plan: &StepPlan, step: &Step| {
                step.state == StepState::Failed && !plan.optional && pipeline != Pipeline::Grading
            };
            if let Some((_, step)) = steps().find(|(plan, step)| is_fatal(plan, step)) {
                return Progress::Failed(format!(
                    "the {pipeline} step {} {} (see `berth logs {id}`)",
                    step.name,
                    step.error.as_deref().unwrap_or("failed")
                ));
            }
            if steps().all(|(_, step)| has_ended(step)) {
                return Progress::Done;
            }
            if plans.iter().filter_map(|plan| self.try_step(id, pipeline, plan)).count() == 0 {
                return Progress::Working;
            }
        }
    }

    /// `Some` if the step has been started or settled.
    fn try_step(&mut self, id: SessionId, pipeline: Pipeline, plan: &StepPlan) -> Option<()> {
        let record = self.record(id)?;
        let step = find(record, pipeline, &plan.name).filter(|step| step.state == StepState::Waiting)?;
        // Checks share one copy of the evidence, so they take turns.
        let most = if pipeline == Pipeline::Grading { 1 } else { MOST_AT_ONCE };
        let is_met = |need: &String| find(record, pipeline, need).is_none_or(has_ended);
        (record.work.jobs.len() < most && plan.needs.iter().all(is_met)).then_some(())?;
        let template = self.template_of(id)?;
        let skips = plan
            .skip_when
            .as_ref()
            .filter(|_| step.attempts == 0)
            .map(|text| expression::holds(text, record, template));
        self.has_come(id, step.retry_at.unwrap_or_default()).then_some(())?;
        match skips {
            Some(Ok(true)) => self.set_step(id, pipeline, &plan.name, |step| step.state = StepState::Skipped),
            Some(Err(why)) => {
                let error = Some(format!("has a skip_when that failed: {why}"));
                self.step_ended(id, pipeline, &plan.name, Outcome { exit_code: 255, error, is_fault: true })
            }
            _ => {
                self.set_step(id, pipeline, &plan.name, |step| {
                    (step.state, step.attempts, step.retry_at) = (StepState::Running, step.attempts + 1, None);
                });
                self.start_job(id, 0, Purpose::Step(pipeline, plan.name.clone()), Some(plan.timeout))
            }
        }
    }

    fn set_step(
        &mut self,
        id: SessionId,
        pipeline: Pipeline,
        name: &str,
        change: impl FnOnce(&mut Step),
    ) -> Option<()> {
        let record = self.edit(id)?;
        let step = record.work.steps.iter_mut().find(|step| step.pipeline == pipeline && step.name == name)?;
        change(step);
        let (step, duty) = (step.clone(), record.duty);
        let topic =
            if step.state == StepState::Waiting { "step.retrying".into() } else { format!("step.{}", step.state) };
        let error = step.error.as_ref().filter(|_| step.state != StepState::Running).map(|error| format!(" {error}"));
        let detail = format!("{pipeline}: {name}{}", error.unwrap_or_default());
        // The owner of a session that is graded follows its checks there.
        let shown_in = if let Some(Duty::Grade(parent)) = duty { parent } else { id };
        let steps = &mut self.edit(shown_in)?.work.steps;
        match steps.iter_mut().find(|shown| shown.pipeline == pipeline && shown.name == name) {
            Some(shown) => *shown = step,
            None => steps.push(step),
        }
        self.log(shown_in, Some(topic), Some(detail));
        Some(())
    }

    pub(super) fn step_ended(&mut self, id: SessionId, pipeline: Pipeline, name: &str, outcome: Outcome) -> Option<()> {
        let (record, template) = (self.record(id)?, &self.template_of(id)?.template);
        let (plan, attempts) =
            (template.steps(pipeline).iter().find(|plan| plan.name == name)?, find(record, pipeline, name)?.attempts);
        let others = record.work.steps.iter().filter(|step| step.pipeline == pipeline);
        let retries: u32 =
            others.map(|step| step.attempts.saturating_sub(u32::from(step.state != StepState::Waiting))).sum();
        let Outcome { exit_code, mut error, is_fault } = outcome;
        let mut retry_at = None;
        if let Some(error) = error.as_mut().filter(|_| (1..=plan.max_retries).contains(&attempts)) {
            if retries < template.retry_budget {
                retry_at = Some(
                    self.now
                        + Span(plan.retry_delay.0 << (attempts - 1).min(20)).min(LONGEST_DELAY.max(plan.retry_delay)),
                );
            } else {
                *error += &format!(", and the pipeline has used its retry budget of {}", template.retry_budget);
            }
        }
        let state = match (&error, retry_at) {
            (None, _) => StepState::Succeeded,
            (_, Some(_)) => StepState::Waiting,
            _ => StepState::Failed,
        };
        // As in a shell, 126 and 127 say that the check's own command could not be run.
        let fault = error.clone().filter(|_| {
            pipeline == Pipeline::Grading && state == StepState::Failed && (is_fault || matches!(exit_code, 126 | 127))
        });
        self.set_step(id, pipeline, name, |step| {
            (step.state, step.exit_code, step.error, step.retry_at) = (state, Some(exit_code), error, retry_at)
        });
        self.stop(id, berth_proto::api::State::Failed, format!("the check {name} {}", fault?), None);
        Some(())
    }

    /// Has the setup steps that are marked `always` run again, in a new sandbox.
    pub(super) fn repeat_lasting_steps(&mut self, id: SessionId) -> Option<()> {
        let stored = self.template_of(id)?.clone();
        let is_lasting = |step: &Step| {
            step.pipeline == Pipeline::Setup
                && stored.template.pipelines.setup.iter().any(|plan| plan.always && plan.name == step.name)
        };
        self.edit(id).filter(|record| !record.is_over())?.work.steps.retain(|step| !is_lasting(step));
        Some(())
    }
}
