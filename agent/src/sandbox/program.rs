//! Starts a program in a sandbox, on a PTY or on pipes, with nothing of the keeper's inherited.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use berth_proto::wire::{Program, Size};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::pipe::PipeFlags;
use rustix::process::{Resource, Rlimit, Uid};
use rustix::pty::OpenptFlags;
use rustix::termios::OptionalActions;
use serde::{Deserialize, Serialize};

use super::{Entrance, Footprint, builtin, environment, is_root, pump, shepherd, ssh_commands};
use crate::sys::fd::Fd;
use crate::sys::process::{self, Child, FAILURE};

/// The soft limit that programs expect.
pub(crate) const USUAL_DESCRIPTORS: u64 = 1024;

/// The agent's ends of a program's standard I/O.
#[derive(Serialize, Deserialize)]
pub(crate) struct Ends {
    /// A PTY's master, or stdout and stderr.
    pub(crate) outputs: Vec<Fd>,
    pub(crate) input: Option<Fd>,
}

/// What every program on this node starts with.
#[derive(Serialize, Deserialize)]
pub(crate) struct Heritage {
    /// The soft limit before the agent raised it; select(2) breaks above 1024.
    pub(crate) descriptors: Option<u64>,
    /// Where the `berth` command is.
    pub(crate) berth: Option<PathBuf>,
}

pub(crate) struct Launch<'a> {
    pub(crate) program: &'a Program,
    pub(crate) footprint: &'a Footprint,
    pub(crate) entrance: &'a Entrance,
    pub(crate) heritage: &'a Heritage,
    /// The cgroup of tasks' pumps: apart from the sandbox's, since a slow viewer's output outlives that.
    pub(crate) pumps: Option<File>,
}

fn open_pty(program: &Program, size: Size) -> io::Result<(Ends, Vec<OwnedFd>)> {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    // rustix turns the kernel's ENOSPC into EAGAIN, which would read as a failure to fork.
    let master =
        rustix::pty::openpt(flags).map_err(|error| if error == Errno::AGAIN { Errno::NOSPC } else { error })?;
    rustix::pty::unlockpt(&master)?;
    let slave = rustix::pty::ioctl_tiocgptpeer(&master, flags)?;
    rustix::termios::tcsetwinsize(&master, size.winsize())?;
    let mut modes = rustix::termios::tcgetattr(&slave)?;
    modes.input_modes |= rustix::termios::InputModes::IUTF8;
    program.termios.iter().for_each(|termios| termios.apply(&mut modes));
    rustix::termios::tcsetattr(&slave, OptionalActions::Now, &modes)?;
    rustix::fs::fcntl_setfl(&master, OFlags::NONBLOCK)?;
    Ok((Ends { outputs: vec![Fd::new(master)], input: None }, vec![slave]))
}

fn open_pipes() -> io::Result<(Ends, Vec<OwnedFd>)> {
    let pipe = || rustix::pipe::pipe_with(PipeFlags::CLOEXEC);
    let ((stdin, input), (output, stdout), (errors, stderr)) = (pipe()?, pipe()?, pipe()?);
    [&input, &output, &errors].into_iter().try_for_each(|end| rustix::fs::fcntl_setfl(end, OFlags::NONBLOCK))?;
    Ok((
        Ends { outputs: vec![Fd::new(output), Fd::new(errors)], input: Some(Fd::new(input)) },
        vec![stdin, stdout, stderr],
    ))
}

pub(super) fn say(message: std::fmt::Arguments<'_>) {
    let _ = io::stderr().write_all(format!("[berth] {message}\n").as_bytes());
}

impl Launch<'_> {
    /// What goes wrong after the fork is told on the program's stderr and by its exit code, as a shell would.
    pub(crate) fn start(&self, size: Size) -> io::Result<(Child, Ends)> {
        let (ends, theirs) = if self.program.pipes { open_pipes()? } else { open_pty(self.program, size)? };
        // Before the program runs, so that the keeper never touches a pipe that it could hold.
        let ends = if self.program.pipes { pump::start(ends, self.pumps.as_ref().map(AsFd::as_fd))? } else { ends };
        let stdio = [0, 1, 2].map(|number| theirs[number % theirs.len()].as_fd());
        let keep = [&stdio[..], &self.entrance.namespace_fds()].concat();
        let program = || {
            self.enter(stdio).and_then(|()| self.execute()).unwrap_or_else(|error| {
                say(format_args!("{error:#}"));
                FAILURE
            })
        };
        let keeper = rustix::process::getpid();
        let child = match &self.footprint.cgroup.unified {
            Some(cgroup) => process::fork(Some(File::open(cgroup)?.as_fd()), &keep, program)?,
            None => process::fork(None, &keep, || shepherd::run(self.footprint.key, keeper, &keep, program))?,
        };
        Ok((child, ends))
    }

    fn enter(&self, stdio: [BorrowedFd<'_>; 3]) -> Result<()> {
        rustix::process::setsid()?;
        rustix::stdio::dup2_stdin(stdio[0])?;
        rustix::stdio::dup2_stdout(stdio[1])?;
        rustix::stdio::dup2_stderr(stdio[2])?;
        if !self.program.pipes {
            rustix::process::ioctl_tiocsctty(stdio[0])?;
        }
        let account = &self.entrance.account;
        if is_root() {
            // So that /dev/stdout and `tty` can be opened.
            stdio.iter().try_for_each(|fd| rustix::fs::fchown(fd, Some(Uid::from_raw(account.uid)), None))?;
        }
        self.footprint.cgroup.join_legacy()?;
        for cgroup in &self.entrance.cgroups {
            std::fs::write(cgroup.join("cgroup.procs"), "0")
                .context("cannot join the job's cgroup: has its step ended?")?;
        }
        let _ = std::fs::write("/proc/self/oom_score_adj", "0");
        let _ = rustix::process::setpriority_process(None, 0);
        let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
        for (_, namespace) in &self.entrance.namespaces {
            rustix::thread::move_into_link_name_space(namespace.as_fd(), None).context("cannot enter the sandbox")?;
        }
        rustix::process::setrlimit(Resource::Nofile, Rlimit { current: self.heritage.descriptors, maximum })?;
        rustix::process::umask(Mode::from_raw_mode(0o022));
        self.entrance.login.iter().try_for_each(|login| login.apply())?;
        account.assume()
    }

    /// Returns only if the program cannot be run.
    fn execute(&self) -> Result<u8> {
        let Self { program, entrance, .. } = self;
        process::default_dispositions();
        nix::sys::signal::SigSet::empty().thread_set_mask()?;
        let mut variables = entrance.variables.clone();
        variables.extend(program.variables.clone().into_iter().filter(|(name, _)| environment::comes_along(name)));
        environment::fit_to_node(&mut variables, !program.pipes, self.heritage.berth.as_deref());
        ssh_commands::put_on_path(&self.footprint.directory, &mut variables);
        if let Some(wanted) = &program.builtin {
            return builtin::execute(wanted, &variables);
        }
        variables.insert("PWD".into(), self.change_directory().to_string_lossy().into_owned());
        let mut argv: Vec<&OsStr> = program.argv.iter().map(|word| OsStr::from_bytes(word)).collect();
        if argv.is_empty() {
            // Not a login shell: /etc/profile would undo the caller's PATH and the uenv's view.
            argv.push(entrance.account.shell.as_os_str());
            if !program.command.is_empty() {
                argv.extend(["-c", &program.command].map(OsStr::new));
            }
        }
        let error = Command::new(argv[0]).args(&argv[1..]).env_clear().envs(&variables).exec();
        let name = argv[0].to_string_lossy();
        // execvp also says EACCES when it merely could not search one directory of PATH.
        let is_on_path = || {
            variables.get("PATH").is_some_and(|path| std::env::split_paths(path).any(|dir| dir.join(argv[0]).exists()))
        };
        if error.kind() == io::ErrorKind::NotFound || !name.contains('/') && !is_on_path() {
            say(format_args!("{}: command not found", name.escape_debug()));
            return Ok(127);
        }
        say(format_args!("{}: cannot be run: {error}", name.escape_debug()));
        Ok(126)
    }

    fn change_directory(&self) -> &Path {
        let wanted = [&self.program.directory, &self.entrance.directory]
            .into_iter()
            .find(|path| !path.is_empty())
            .map(Path::new);
        let mut places = wanted.into_iter().chain([self.entrance.account.home.as_path()]);
        let reached = places.find(|place| std::env::set_current_dir(place).is_ok()).unwrap_or(Path::new("/"));
        if let Some(wanted) = wanted.filter(|wanted| *wanted != reached) {
            say(format_args!(
                "Warning: cannot enter {} in this session; starting in {}.",
                wanted.display(),
                reached.display()
            ));
        }
        reached
    }
}
