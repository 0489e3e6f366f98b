//! Reads what Slurm's commands print.

use berth_proto::hostlist;
use berth_proto::units::{Time, Walltime};
use berth_proto::wire::SlurmResult;

use crate::cluster::{Failure, JobState, Listing};

/// No field is cut or padded. The comment is left for last, as users can put anything in it.
pub(super) const FORMAT: &str = "--Format=JobID:|,UserName:|,State:|,NodeList:|,StartTime:|,EndTime:|,TimeLimit:|,\
    PreemptTime:|,Reason:|,Name:|,Comment:|";

/// Slurm's words for a request that slurmctld may or may not have seen.
const SILENCES: [&str; 9] = [
    "Unable to contact slurm controller",
    "Socket timed out",
    "Zero Bytes were transmitted",
    "Communication connection failure",
    "Message send failure",
    "Message receive failure",
    "Connection re",
    "in standby mode",
    "temporarily",
];

pub(crate) fn output_of(result: SlurmResult) -> Result<String, Failure> {
    let lines = result.errors.lines().map(|line| line.split_once(": error: ").map_or(line, |(_, rest)| rest).trim());
    let words = lines.filter(|line| !line.is_empty()).collect::<Vec<_>>().join("; ").replace(char::is_control, " ");
    match result.exit_code {
        Some(0) => Ok(result.output),
        Some(code) if words.is_empty() => Err(Failure::Refused(format!("the command ended with code {code}"))),
        Some(_) if !SILENCES.iter().any(|silence| words.contains(silence)) => {
            Err(Failure::Refused(format!("{words:.1000}")))
        }
        _ => Err(Failure::Unanswered(format!("{words:.1000}"))),
    }
}

/// From `sbatch --parsable`: `NUMBER` or `NUMBER;CLUSTER`, after whatever a site's wrapper prints.
pub(crate) fn job_number(output: &str) -> Result<u64, Failure> {
    let number = output.lines().rev().find_map(|line| line.split(';').next()?.trim().parse().ok());
    number.ok_or_else(|| Failure::Unanswered(format!("sbatch printed no job's number, but {output:.200?}")))
}

fn state(word: &str) -> JobState {
    match word {
        "PENDING" | "CONFIGURING" | "REQUEUED" | "REQUEUE_HOLD" | "RESV_DEL_HOLD" | "SPECIAL_EXIT" => JobState::Waiting,
        "RUNNING" => JobState::Running,
        "SUSPENDED" | "STOPPED" => JobState::Suspended,
        "COMPLETING" | "STAGE_OUT" => JobState::Completing,
        "COMPLETED" => JobState::Completed,
        "CANCELLED" => JobState::Cancelled,
        "TIMEOUT" | "DEADLINE" => JobState::TimedOut,
        "PREEMPTED" => JobState::Preempted,
        "NODE_FAIL" | "BOOT_FAIL" => JobState::NodeFailed,
        "OUT_OF_MEMORY" => JobState::OutOfMemory,
        "FAILED" => JobState::Failed,
        _ => JobState::Other,
    }
}

/// In seconds, as `SLURM_TIME_FORMAT` asks; else a word such as `N/A`.
fn time(field: &str) -> Option<Time> {
    field.parse::<u64>().ok()?.checked_mul(1000).map(Time)
}

fn listing(line: &str, job_name: &str) -> Option<Listing> {
    let fields: Vec<_> = line.splitn(11, '|').map(str::trim).collect();
    let &[number, owner, word, hosts, start, end, limit, preempted, reason, name, comment] = &fields[..] else {
        return None;
    };
    let mark = comment.trim_end_matches('|').strip_prefix("berth-").and_then(|rest| rest.rsplit('-').next());
    Some(Listing {
        number: number.parse().ok()?,
        owner: owner.into(),
        is_ours: name == job_name,
        mark: mark.and_then(|mark| u64::from_str_radix(mark, 16).ok()),
        state: state(word),
        reason: reason.into(),
        hosts: hostlist::expand(hosts).unwrap_or_default(),
        start: time(start),
        end: time(end),
        limit: limit.parse().ok().and_then(Walltime::span),
        is_preempted: time(preempted).is_some(),
    })
}

/// A line break in a comment lets a user print lines of their own. So a job that shows twice says nothing about how it
/// stands, and output of which nothing can be read is no answer.
pub(crate) fn listings(output: &str, job_name: &str) -> Result<Vec<Listing>, Failure> {
    let mut found: Vec<_> = output.lines().filter_map(|line| listing(line, job_name)).collect();
    if found.is_empty() && !output.trim().is_empty() {
        return Err(Failure::Unanswered(format!("squeue printed {output:.200?}")));
    }
    found.sort_by_key(|listing| listing.number);
    for twins in found.chunk_by_mut(|one, other| one.number == other.number).filter(|twins| twins.len() > 1) {
        twins.iter_mut().for_each(|listing| listing.state = JobState::Garbled);
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use berth_proto::units::Span;

    use super::*;

    const RUNNING: &str =
        "12|ada|RUNNING|gpu[008-010]|1700000000|1700090000|1-01:00:00|N/A|None|berth-ab|berth-7-00ff|";

    fn failure(errors: &str) -> Failure {
        output_of(SlurmResult { exit_code: Some(1), errors: errors.into(), ..SlurmResult::default() }).unwrap_err()
    }

    #[test]
    fn squeue_lines_are_read() {
        let waiting = "13|bo|PENDING||N/A|N/A|UNLIMITED|N/A|ReqNodeNotAvail, UnavailableNodes:n1|x|a|b|";
        let found = listings(&format!("{RUNNING}\n{waiting}\n"), "berth-ab").unwrap();
        assert_eq!(found[0].hosts, ["gpu008", "gpu009", "gpu010"]);
        assert_eq!((found[0].mark, found[0].is_ours, found[0].limit), (Some(255), true, Some(Span::minutes(1500))));
        assert_eq!((found[0].state, found[0].end), (JobState::Running, Some(Time(1_700_090_000_000))));
        assert_eq!((found[1].state, found[1].limit, found[1].start), (JobState::Waiting, None, None));
        assert!(!found[1].is_ours && !found[1].is_preempted && found[1].hosts.is_empty());
        assert!(listings("", "x").unwrap().is_empty() && listings("usage: squeue", "x").is_err());
    }

    #[test]
    fn a_line_in_a_comment_cannot_end_another_job() {
        let found = listings(&format!("{RUNNING}\n{}", RUNNING.replace("RUNNING", "CANCELLED")), "berth-ab").unwrap();
        assert!(found.iter().all(|listing| listing.state == JobState::Garbled));
    }

    #[test]
    fn silence_is_told_from_refusal() {
        let refused = failure("sbatch: error: invalid partition specified: x\nsbatch: error: Invalid partition name\n");
        assert!(
            matches!(refused, Failure::Refused(words) if words == "invalid partition specified: x; Invalid partition name")
        );
        let silent = failure("sbatch: error: Batch job submission failed: Socket timed out on send/recv operation");
        assert!(matches!(silent, Failure::Unanswered(_)));
        assert_eq!((job_number("12\n").ok(), job_number("Welcome\n13;alps\n").ok()), (Some(12), Some(13)));
    }

    #[test]
    fn mangled_lines_never_panic() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let mangle = |c| {
                if random.u8(..12) == 0 { random.choice("|[]-,:9é\n".chars().collect::<Vec<_>>()).unwrap() } else { c }
            };
            let _ = listings(&RUNNING.chars().map(mangle).collect::<String>(), "berth-ab");
        }
    }
}
