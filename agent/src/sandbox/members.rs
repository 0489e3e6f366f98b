//! Finds and signals the processes of a sandbox: those in its cgroup or, where there is none, below its shepherds.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::os::unix::fs::MetadataExt;

use rustix::process::Signal;
use serde::{Deserialize, Serialize};

use super::{Footprint, cgroup, shepherd};
use crate::sys::process::ProcessId;

const SHELLS: [&str; 12] = ["sh", "bash", "dash", "ash", "zsh", "ksh", "mksh", "csh", "tcsh", "fish", "nu", "rbash"];

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Member {
    id: ProcessId,
    /// Tells it from a later process with the same id, where there is no cgroup to ask.
    started: Option<u64>,
}

struct Stat {
    name: String,
    is_zombie: bool,
    parent: u64,
    session: u64,
    has_terminal: bool,
    is_in_foreground: bool,
    /// It neither ignores nor catches SIGTERM.
    dies_of_term: bool,
    catches_usr1: bool,
    started: u64,
}

fn read(id: ProcessId, file: &str) -> String {
    String::from_utf8_lossy(&fs::read(format!("/proc/{}/{file}", id.number())).unwrap_or_default()).into_owned()
}

fn stat(id: ProcessId) -> Option<Stat> {
    let text = read(id, "stat");
    let (name, rest) = text.split_once('(')?.1.rsplit_once(") ")?;
    let fields: Vec<_> = rest.split(' ').collect();
    let number = |index: usize| fields.get(index)?.parse::<u64>().ok();
    Some(Stat {
        name: name.into(),
        // A process whose first thread has ended shows as a zombie while its others run.
        is_zombie: fields[0] == "Z" && number(17)? <= 1,
        parent: number(1)?,
        session: number(3)?,
        has_terminal: number(4) != Some(0),
        is_in_foreground: number(5) == number(2),
        dies_of_term: (number(30)? | number(31)?) & 1 << (Signal::TERM.as_raw() - 1) == 0,
        catches_usr1: number(31)? & 1 << (Signal::USR1.as_raw() - 1) != 0,
        started: number(19)?,
    })
}

/// Anybody can give a process a shepherd's name.
fn has_own_uid(id: ProcessId) -> bool {
    fs::metadata(format!("/proc/{}", id.number())).is_ok_and(|found| found.uid() == rustix::process::geteuid().as_raw())
}

impl Member {
    /// Such a shell ignores SIGTERM, and waits for nothing but its terminal.
    fn is_interactive_shell(self) -> bool {
        is_interactive(&read(self.id, "cmdline")) && stat(self.id).is_some_and(|stat| stat.has_terminal)
    }

    /// Whether it is in the process session that `child` leads, or that the program below that shepherd does.
    pub(crate) fn is_on_terminal_of(self, child: ProcessId) -> bool {
        let Some(session) = stat(self.id).map(|stat| stat.session) else { return false };
        let leader = || stat(i32::try_from(session).ok()?.try_into().ok()?);
        let child = u64::from(child.number());
        session == child || self.started.is_some() && leader().is_some_and(|leader| leader.parent == child)
    }
}

/// Splits off the wrappers: those that lead a terminal, would die of SIGTERM, and have another program in the
/// foreground, as a script has. When a leader dies the kernel hangs up on that program, which would cost it its grace.
fn split_off_wrappers(members: Vec<Member>) -> (Vec<Member>, Vec<Member>) {
    let (mut leaders, mut busy) = (HashSet::new(), HashSet::new());
    for (member, stat) in members.iter().filter_map(|member| Some((member, stat(member.id)?))) {
        if stat.session == u64::from(member.id.number()) {
            leaders.extend(stat.dies_of_term.then_some(stat.session));
        } else if stat.is_in_foreground && !member.is_interactive_shell() {
            busy.insert(stat.session);
        }
    }
    busy.retain(|session| leaders.contains(session));
    members.into_iter().partition(|member| busy.contains(&member.id.number().into()))
}

fn is_interactive(cmdline: &str) -> bool {
    let mut words = cmdline.split_terminator('\0');
    let program = words.next().unwrap_or_default().rsplit('/').next().unwrap_or_default();
    while let Some(word) = words.next() {
        match word {
            "--rcfile" | "--init-file" | "-o" | "+o" | "-O" | "+O" => drop(words.next()),
            _ if word.starts_with("--") && word != "--command" => {}
            _ if word.starts_with(['-', '+']) && !word.contains('c') => {}
            _ => return false,
        }
    }
    SHELLS.contains(&program.trim_start_matches('-'))
}

impl Footprint {
    pub(crate) fn members(&self) -> Vec<Member> {
        let Some(unified) = &self.cgroup.unified else { return self.flock().1 };
        let lists =
            cgroup::tree(unified).into_iter().filter_map(|cgroup| fs::read_to_string(cgroup.join("cgroup.procs")).ok());
        let ids = lists.flat_map(|list| list.lines().filter_map(ProcessId::parse).collect::<Vec<_>>());
        ids.map(|id| Member { id, started: None }).collect()
    }

    /// A search of /proc misses a process that keeps forking and exiting. Its shepherd stays while it does.
    pub(crate) fn is_empty(&self) -> bool {
        if self.cgroup.unified.is_some() { self.members().is_empty() } else { self.flock().0.is_empty() }
    }

    /// The shepherds, and those below them.
    fn flock(&self) -> (Vec<Member>, Vec<Member>) {
        let ids = fs::read_dir("/proc").into_iter().flatten().flatten();
        let ids = ids.filter_map(|entry| ProcessId::parse(entry.file_name().to_str()?));
        let (name, mut shepherds, mut children) = (shepherd::name(self.key), Vec::new(), HashMap::<_, Vec<_>>::new());
        for (id, stat) in ids.filter_map(|id| Some((id, stat(id).filter(|stat| !stat.is_zombie)?))) {
            let member = Member { id, started: Some(stat.started) };
            // A copy of a shepherd that has yet to become the program has the same name, and is found as its child.
            if stat.name == name && has_own_uid(id) {
                shepherds.push(member);
            }
            children.entry(stat.parent).or_default().push(member);
        }
        let (mut parents, mut members) = (shepherds.iter().map(|shepherd| shepherd.id).collect::<Vec<_>>(), Vec::new());
        while let Some(parent) = parents.pop() {
            let found = children.remove(&parent.number().into()).unwrap_or_default();
            parents.extend(found.iter().map(|member| member.id));
            members.extend(found);
        }
        (shepherds, members)
    }

    pub(crate) fn signal(&self, members: impl IntoIterator<Item = Member>, signals: &[Signal]) {
        let name = format!("/{}", self.key);
        for Member { id, started } in members {
            id.signal_if(signals, || match started {
                Some(started) => stat(id).is_some_and(|stat| stat.started == started),
                None => read(id, "cgroup").contains(&name),
            });
        }
    }

    /// SIGUSR1 to the programs that handle it, which are returned. An interactive shell catches it only to die of it.
    pub(crate) fn checkpoint(&self) -> Vec<Member> {
        let mut members = self.members();
        members
            .retain(|member| stat(member.id).is_some_and(|stat| stat.catches_usr1) && !member.is_interactive_shell());
        self.signal(members.iter().copied(), &[Signal::USR1, Signal::CONT]);
        members
    }

    /// SIGTERM to every process. Wrappers are stopped instead, and returned for `terminate_idle`.
    pub(crate) fn terminate(&self) -> Vec<Member> {
        let (wrappers, others) = split_off_wrappers(self.members());
        self.signal(wrappers.iter().copied(), &[Signal::STOP]);
        self.signal(others, &[Signal::TERM, Signal::CONT]);
        wrappers
    }

    /// Ends those that only waited for others: each of `wrappers` once its program has gone, and the interactive shells
    /// once nothing else remains.
    pub(crate) fn terminate_idle(&self, wrappers: &mut Vec<Member>) {
        let members = self.members();
        if !wrappers.is_empty() {
            let (still, _) = split_off_wrappers(members.clone());
            self.signal(wrappers.extract_if(.., |wrapper| !still.contains(wrapper)), &[Signal::TERM, Signal::CONT]);
        }
        if members.iter().all(|member| member.is_interactive_shell()) {
            self.signal(members, &[Signal::HUP, Signal::CONT]);
        }
    }

    /// Without `cgroup.kill`, a process can fork just ahead of its signal, so this is repeated until none is left.
    pub(crate) fn kill(&self) {
        match &self.cgroup.unified {
            Some(unified) if fs::write(unified.join("cgroup.kill"), "1").is_ok() => {}
            Some(_) => self.signal(self.members(), &[Signal::KILL]),
            None => {
                let (shepherds, members) = self.flock();
                self.signal(shepherds, &[shepherd::KILL_ALL, Signal::CONT]);
                self.signal(members, &[Signal::KILL]);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::is_interactive;

    #[test]
    fn only_a_shell_without_a_script_is_interactive() {
        let check = |line: &str| is_interactive(&line.replace(' ', "\0"));
        assert!(["/bin/bash", "-zsh", "bash --norc +o history -i", "bash --rcfile x -l"].into_iter().all(check));
        assert!(!["bash job.sh", "sh -c trap", "bash -ic x", "python", "vim sh", ""].into_iter().any(check));
    }
}
