//! Keeps a copy of the keeper's state, and every descriptor in it, in systemd's descriptor store, so that shells outlive
//! a restart or a crash. A descriptor is stored under its number, and gets that number again, so the copy is read like
//! the handover of an upgrade.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use berth_proto::files;
use berth_proto::systemd::{self, BRIEFLY, Manager, PATIENTLY};
use tracing::warn;

use super::state::{State, VERSION};
use crate::sys::fd::{self, Fd};

/// Starts the name of a copy of the state. Its serial number follows.
const COPY: &str = "state";
const FIRST_PASSED: RawFd = 3;
/// After a copy the keeper goes without one for this many times as long as it took, but for `LONGEST_REST` at most.
const REST: u32 = 10;
const LONGEST_REST: Duration = Duration::from_secs(1);

pub(super) struct Deposit {
    /// What systemd holds. It is held here too, so that a number stands for one file for as long as it is listed.
    held: BTreeMap<RawFd, Fd>,
    /// Names that are to be taken out of the store before anything else goes in.
    stale: Vec<String>,
    is_behind: bool,
    rests_until: Instant,
}

/// What systemd has passed to a new keeper.
#[derive(Default)]
pub(super) struct Withdrawal {
    pub(super) state: Option<State>,
    /// The names of all that is no part of `state`.
    pub(super) stale: Vec<String>,
    /// Why there is no `state`, although something was stored.
    pub(super) failure: Option<anyhow::Error>,
}

/// Must come before anything is opened, as any number may be needed. A store that is of no use is passed over.
pub(super) fn withdraw() -> Withdrawal {
    if systemd::number("LISTEN_PID") != Some(std::process::id().into()) {
        return Withdrawal::default();
    }
    files::raise_descriptor_limit();
    let names = std::env::var("LISTEN_FDNAMES").unwrap_or_default();
    let names: Vec<_> = names.split(':').filter(|name| !name.is_empty()).collect();
    let (state, failure) = match read_state(&names) {
        Ok(state) => (state, None),
        Err(error) => (None, Some(error)),
    };
    let held = state.as_ref().map(descriptors).unwrap_or_default();
    let copy = state.as_ref().map(|state| copy_name(state.copies));
    let is_held = |name: &&str| name.parse().is_ok_and(|number| held.contains_key(&number));
    let stale: Vec<_> = names.into_iter().filter(|name| !is_held(name) && copy.as_deref() != Some(name)).collect();
    // Claiming one that was stored after the copy closes it, which hangs up on its program.
    stale.iter().filter_map(|name| name.parse().ok()).for_each(|number| drop(fd::inherit(number)));
    Withdrawal { state, stale: stale.into_iter().map(Into::into).collect(), failure }
}

fn read_state(names: &[&str]) -> Result<Option<State>> {
    let passed = (FIRST_PASSED..).zip(names).map(|(number, name)| Ok((*name, fd::inherit(number)?)));
    let (mut numbered, mut copies) = (Vec::new(), BTreeMap::new());
    for (name, fd) in passed.collect::<io::Result<Vec<_>>>()? {
        if let Ok(number) = name.parse() {
            numbered.push((number, fd));
        } else if let Some(serial) = name.strip_prefix(COPY).and_then(|serial| serial.parse::<u64>().ok()) {
            copies.insert(serial, File::from(fd));
        }
    }
    let Some((_, mut copy)) = copies.into_iter().next_back() else { return Ok(None) };
    let mut bytes = Vec::new();
    copy.rewind().and_then(|()| copy.read_to_end(&mut bytes))?;
    drop(copy);
    fd::renumber(numbered).context("cannot give the stored descriptors their numbers")?;
    files::from_versioned(VERSION, &bytes).map(Some)
}

fn by_number(fds: Vec<Fd>) -> BTreeMap<RawFd, Fd> {
    fds.into_iter().map(|fd| (fd.as_fd().as_raw_fd(), fd)).collect()
}

fn descriptors(state: &State) -> BTreeMap<RawFd, Fd> {
    by_number(fd::listing(|| serde_json::to_writer(io::sink(), state)).1)
}

fn copy_name(serial: u64) -> String {
    format!("{COPY}{serial}")
}

/// Without FDPOLL=0 systemd would drop a PTY or a pipe, with its last output, once the program had closed it.
fn store(manager: &Manager, name: &str, fd: BorrowedFd<'_>, patience: Duration) -> io::Result<()> {
    manager.send(&format!("FDSTORE=1\nFDPOLL=0\nFDNAME={name}"), Some(fd), patience)
}

fn remove(manager: &Manager, name: &str, patience: Duration) -> io::Result<()> {
    manager.send(&format!("FDSTOREREMOVE=1\nFDNAME={name}"), None, patience)
}

impl Deposit {
    /// A `state` that has been copied before is in the store as it stands: it came from there, or from an upgrade.
    pub(super) fn new(manager: &Manager, state: &State, stale: Vec<String>) -> Self {
        let held = if manager.is_there() && state.copies > 0 { descriptors(state) } else { BTreeMap::new() };
        Self { held, stale, is_behind: manager.is_there(), rests_until: Instant::now() }
    }

    pub(super) fn note_change(&mut self, manager: &Manager) {
        self.is_behind = manager.is_there();
    }

    pub(super) fn next_update(&self) -> Option<Instant> {
        self.is_behind.then_some(self.rests_until)
    }

    pub(super) fn update_if_due(&mut self, manager: &Manager, state: &mut State) {
        let began = Instant::now();
        if self.next_update().is_some_and(|at| at <= began) {
            let rest = match self.update(manager, state, BRIEFLY) {
                Ok(()) => LONGEST_REST.min(began.elapsed() * REST),
                Err(error) => {
                    warn!(error = format!("{error:#}"), "state_not_stored");
                    LONGEST_REST
                }
            };
            self.rests_until = Instant::now() + rest;
        }
    }

    pub(super) fn flush(&mut self, manager: &Manager, state: &mut State) -> Result<()> {
        if !manager.is_there() {
            return Ok(());
        }
        self.update(manager, state, PATIENTLY).context("systemd does not take the agent's state")
    }

    /// The next keeper then starts afresh. A namespace that stayed in the store would keep its images' servers alive.
    pub(super) fn clear(&mut self, manager: &Manager, state: &State) {
        self.stale.extend(std::mem::take(&mut self.held).into_keys().map(|number| number.to_string()));
        self.stale.push(copy_name(state.copies));
        let _ = self.remove_stale(manager, PATIENTLY);
    }

    /// In an order that leaves a whole copy, with all its descriptors, wherever it is cut short.
    fn update(&mut self, manager: &Manager, state: &mut State, patience: Duration) -> Result<()> {
        self.remove_stale(manager, patience)?;
        state.copies += 1;
        let (bytes, fds) = fd::listing(|| files::to_versioned(VERSION, state));
        let wanted = by_number(fds);
        let stored = bytes.and_then(|bytes| self.add(manager, &wanted, (state.copies, &bytes), patience));
        stored.inspect_err(|_| state.copies -= 1)?;
        self.stale.push(copy_name(state.copies - 1));
        self.stale
            .extend(self.held.extract_if(.., |number, _| !wanted.contains_key(number)).map(|(n, _)| n.to_string()));
        self.remove_stale(manager, patience)?;
        self.is_behind = false;
        Ok(())
    }

    fn add(
        &mut self,
        manager: &Manager,
        wanted: &BTreeMap<RawFd, Fd>,
        (serial, bytes): (u64, &[u8]),
        patience: Duration,
    ) -> Result<()> {
        for (number, fd) in wanted {
            if !self.held.contains_key(number) {
                store(manager, &number.to_string(), fd.as_fd(), patience)?;
                self.held.insert(*number, fd.clone());
            }
        }
        let mut copy = File::from(rustix::fs::memfd_create("berth-state", rustix::fs::MemfdFlags::CLOEXEC)?);
        copy.write_all(bytes)?;
        Ok(store(manager, &copy_name(serial), copy.as_fd(), patience)?)
    }

    fn remove_stale(&mut self, manager: &Manager, patience: Duration) -> io::Result<()> {
        while let Some(name) = self.stale.last() {
            remove(manager, name, patience)?;
            self.stale.pop();
        }
        Ok(())
    }
}
