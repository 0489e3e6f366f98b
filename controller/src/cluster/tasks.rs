//! Submitted tasks. They run one after another, and none runs twice unless its owner asks for that.

use berth_proto::api::{Task, TaskState};
use berth_proto::ids::SessionId;
use berth_proto::wire::{Code, Error};

use super::actions::not_now;
use super::jobs::Outcome;
use super::{Cluster, Purpose, SessionRecord};

const MOST_WAITING: usize = 1000;
const MOST_REMEMBERED: usize = 100;
/// Of all that wait, together.
const MOST_ARGUMENT_BYTES: usize = 1 << 20;

fn size(task: &Task) -> usize {
    task.argv.iter().map(|word| word.len() + 1).sum()
}

fn is_finished(task: &Task) -> bool {
    matches!(task.state, TaskState::Succeeded | TaskState::Failed | TaskState::Dropped)
}

impl Cluster {
    pub fn submit(&mut self, record: &SessionRecord, argv: Vec<String>) -> Result<Task, Error> {
        if argv.is_empty() || argv.iter().any(|word| word.contains('\0')) {
            return Err(Code::Invalid.because("a task needs a program, and no argument can hold a NUL"));
        }
        if record.request.sensitive {
            return Err(Code::Forbidden
                .because(format!("session {} is sensitive, and a task without a viewer is not recorded", record.id)));
        }
        let live = self.edit(record.id).filter(|live| !live.is_over()).ok_or_else(|| not_now(record, "take a task"))?;
        let tasks = &mut live.work.tasks;
        let task = Task { id: tasks.last().map_or(1, |last| last.id + 1), argv, ..Task::default() };
        let open = || tasks.iter().filter(|task| !is_finished(task));
        if open().count() >= MOST_WAITING || open().chain([&task]).map(size).sum::<usize>() > MOST_ARGUMENT_BYTES {
            return Err(Code::Limit.because("a session queues 1,000 tasks at most, with 1 MiB of arguments in all"));
        }
        let mut surplus = (tasks.len() - open().count()).saturating_sub(MOST_REMEMBERED);
        tasks.retain(|task| !is_finished(task) || surplus.checked_sub(1).map(|fewer| surplus = fewer).is_none());
        tasks.push(task.clone());
        self.advance(record.id);
        Ok(task)
    }

    pub(super) fn start_task(&mut self, id: SessionId) -> Option<()> {
        let work =
            &self.record(id).filter(|record| !record.work.has_job(|purpose| matches!(purpose, Purpose::Task(_))))?.work;
        let index = work.tasks.iter().position(|task| task.state == TaskState::Queued)?;
        let task = &mut self.edit(id)?.work.tasks[index];
        task.state = TaskState::Running;
        let number = task.id;
        self.start_job(id, 0, Purpose::Task(number), None)
    }

    pub(super) fn task_ended(&mut self, id: SessionId, number: u64, outcome: Outcome) -> Option<()> {
        let task = self.edit(id)?.work.tasks.iter_mut().find(|task| task.id == number)?;
        let state = if outcome.error.is_none() { TaskState::Succeeded } else { TaskState::Failed };
        (task.state, task.exit_code) = (state, Some(outcome.exit_code));
        // Enough to know it by.
        task.argv.truncate(16);
        task.argv.iter_mut().for_each(|word| word.truncate(word.floor_char_boundary(200)));
        self.touch(id);
        self.log(
            id,
            Some(format!("task.{state}")),
            Some(format!("task {number} {}", outcome.error.as_deref().unwrap_or("succeeded"))),
        );
        Some(())
    }

    /// Gives each interrupted task the state `to`. Returns whether there was one.
    pub(super) fn settle_interrupted(&mut self, id: SessionId, to: TaskState) -> bool {
        let tasks = self.edit(id).into_iter().flat_map(|record| &mut record.work.tasks);
        tasks.filter(|task| task.state == TaskState::Interrupted).map(|task| task.state = to).count() > 0
    }

    pub(super) fn drop_tasks(&mut self, id: SessionId) {
        let tasks = self.edit(id).into_iter().flat_map(|record| &mut record.work.tasks);
        tasks.filter(|task| task.state == TaskState::Queued).for_each(|task| task.state = TaskState::Dropped);
    }
}
