//! Porters: children that carry a sandbox's files to and from the controller, with the owner's rights alone. They go
//! through a socket of the mux that only the keeper's account can open, so no program in a sandbox can pass for one.

mod line;
mod outputs;
mod workspace;

use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use berth_proto::quic::Backoff;
use berth_proto::wire::parcel::Kind;
use berth_proto::wire::{Code, Error, Keepalive};
use berth_proto::{files, ids};
use prost::Message;
use rustix::fs::{CWD, MemfdFlags, RenameFlags};
use serde::{Deserialize, Serialize};

use self::line::Line;
use super::Footprint;
use super::account::Account;
use crate::sys::fd::Fd;
use crate::sys::process::{self, Child};

/// Stands for a job's id in the porter that saves what a sandbox leaves.
pub(crate) const SALVAGE: u64 = 0;
const SOCKET: &str = "porters.sock";
/// Marks a workspace that came from the controller, which then has to hear even that it is empty now.
const UNPACKED: &str = "unpacked";
/// How long a controller that is away is waited for; and how long by an agent that is being stopped.
const PATIENCE: Duration = Duration::from_secs(15 * 60);
const HURRY: Duration = Duration::from_secs(5);
const LONGEST_REPORT: u64 = 2000;

#[derive(Serialize, Deserialize)]
pub(crate) struct Porter {
    pub(crate) child: Child,
    report: Fd,
}

struct Round<'a> {
    footprint: &'a Footprint,
    state_dir: &'a Path,
    patience: Duration,
}

pub(crate) fn listen(state_dir: &Path) -> io::Result<UnixListener> {
    let _ = fs::remove_file(state_dir.join(SOCKET));
    super::build::listen(&state_dir.join(SOCKET), rustix::process::geteuid().as_raw())
}

fn has_files(directory: &Path) -> bool {
    Account::owning(directory).is_some() && fs::read_dir(directory).map_or(true, |mut entries| entries.next().is_some())
}

fn has_workspace(directory: &Path) -> bool {
    has_files(&directory.join("workspace")) || directory.join(UNPACKED).exists()
}

pub(super) fn has_salvage(directory: &Path) -> bool {
    has_files(&directory.join("outputs")) || has_workspace(directory)
}

impl Porter {
    /// With `SALVAGE` it ends with 0 once every file is stored, is not wanted, or has been set aside.
    pub(crate) fn start(footprint: &Footprint, job: u64, state_dir: &Path, must_hurry: bool) -> io::Result<Self> {
        let report = File::from(rustix::fs::memfd_create("berth-porter", MemfdFlags::CLOEXEC)?);
        let child = process::fork(None, &[report.as_fd()], || {
            let round = Round { footprint, state_dir, patience: if must_hurry { HURRY } else { PATIENCE } };
            let result = rustix::process::setsid().map_err(Into::into).and_then(|_| match job {
                SALVAGE => round.salvage(),
                job => round.carry(&Kind::Job(job), "workspace"),
            });
            let code = u8::from(result.is_err());
            let _ = (&report).write_all(result.unwrap_or_else(|error| format!("{error:#}")).as_bytes());
            code
        })?;
        Ok(Self { child, report: Fd::new(report) })
    }

    /// What went wrong, once it has ended.
    pub(crate) fn report(self) -> String {
        let mut bytes = Vec::new();
        if let Ok(mut file) = self.report.as_fd().try_clone_to_owned().map(File::from) {
            let _ = file.rewind().and_then(|()| file.take(LONGEST_REPORT).read_to_end(&mut bytes));
        }
        String::from_utf8_lossy(&bytes).into()
    }
}

impl Round<'_> {
    fn salvage(&self) -> Result<String> {
        let (directory, mut mishaps) = (&self.footprint.directory, Vec::new());
        let errands = [
            (Kind::Outputs(Keepalive {}), "outputs", has_files(&directory.join("outputs"))),
            (Kind::Workspace(Keepalive {}), "workspace", has_workspace(directory)),
        ];
        for (errand, name, _) in errands.iter().filter(|(.., is_needed)| *is_needed) {
            match self.carry(errand, name) {
                Ok(remark) => mishaps.push(remark),
                Err(error) if has_files(&directory.join(name)) => {
                    let key = self.footprint.key.session;
                    let aside =
                        directory.with_file_name(format!("berth-unsaved-{key}-{name}-{:08x}", ids::random_id() >> 32));
                    rustix::fs::renameat_with(CWD, directory.join(name), CWD, &aside, RenameFlags::NOREPLACE)?;
                    mishaps.push(format!("the {name} could not be stored ({error:#}): see {}", aside.display()));
                }
                Err(_) => {}
            }
        }
        mishaps.retain(|mishap| !mishap.is_empty());
        Ok(mishaps.join("; "))
    }

    /// Runs an errand on the directory `name`, again and again while the controller is away. Returns a remark.
    fn carry(&self, errand: &Kind, name: &str) -> Result<String> {
        let directory = self.footprint.directory.join(name);
        let owner = Account::owning(&directory).with_context(|| format!("the {name} directory has gone"))?;
        let (began, mut backoff) = (Instant::now(), Backoff::default());
        loop {
            match self.attempt(errand, &directory, &owner)? {
                Err(error) if error.code() == Code::Unavailable && began.elapsed() < self.patience => {
                    std::thread::sleep(backoff.next_wait());
                }
                result => return Ok(result?),
            }
        }
    }

    fn attempt(&self, errand: &Kind, directory: &Path, owner: &Account) -> Result<Result<String, Error>> {
        let socket = files::at_socket(&self.state_dir.join(SOCKET), |path| UnixStream::connect(path));
        let opened = socket.map_err(line::lost).and_then(|socket| Line::open(socket, self.footprint.key, errand));
        let (line, instruction) = match opened {
            Ok(opened) => opened,
            Err(error) => return Ok(Err(error)),
        };
        if matches!(instruction, Kind::Unpack(_)) {
            File::create(self.footprint.directory.join(UNPACKED))?;
        }
        // The result crosses a pipe as an Error, which without a code holds a mere remark.
        let result = owner.run(&[line.as_fd()], LONGEST_REPORT * 4, || {
            let result = match (&instruction, errand) {
                (Kind::Pack(_), Kind::Outputs(_)) => outputs::send(&line, directory),
                (Kind::Pack(pack), _) => workspace::pack(&line, directory, &pack.patterns).map(|()| String::new()),
                (Kind::Unpack(_), _) => workspace::unpack(&line, directory).map(|()| String::new()),
                _ => Ok(String::new()),
            };
            Ok(result.map_or_else(|error| error, |message| Error { code: -1, message }).encode_to_vec())
        })?;
        let result = Error::decode(result.as_slice())?;
        Ok(if result.code == -1 { Ok(result.message) } else { Err(result) })
    }
}
