//! Jobs: work that the controller starts in a sandbox. Each is remembered until the controller has stored its end, so
//! that a repeated order starts nothing.

use berth_proto::wire::{JobStatus, SandboxKey};

use super::{Registry, Step};

impl Registry {
    /// Returns whether the job is to be started.
    pub fn job_ordered(&mut self, key: SandboxKey, id: u64, is_task: bool) -> bool {
        let is_new = self.update(key, |entry, _| {
            let is_new = entry.step == Step::Ready && entry.jobs.iter().all(|job| job.id != id);
            if is_new {
                entry.jobs.push(JobStatus { id, ..JobStatus::default() });
                entry.active += u32::from(is_task);
                // Only the controller knows whether more tasks wait.
                entry.alone &= !is_task;
            }
            is_new
        });
        is_new.unwrap_or(false)
    }

    /// A job that ends because its sandbox stops has no result.
    pub fn job_ended(&mut self, key: SandboxKey, is_task: bool, result: JobStatus) {
        self.update(key, |entry, _| {
            entry.active = entry.active.saturating_sub(is_task.into());
            entry.jobs.retain(|job| job.id != result.id);
            entry.jobs.extend((entry.step == Step::Ready).then_some(result));
        });
    }
}
