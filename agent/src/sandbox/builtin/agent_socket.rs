//! The socket of a forwarded ssh-agent. Programs know it by one link, which leads to the newest connection's, so that a
//! tmux from an earlier connection goes on working.

use std::fs;
use std::io;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use berth_proto::files;

const LINK: &str = "agent";

pub(super) struct AgentSocket {
    folder: PathBuf,
}

/// Each connection's socket is named by the pid of its task.
fn own_name() -> String {
    std::process::id().to_string()
}

fn bind(path: &Path) -> io::Result<UnixListener> {
    let _ = fs::remove_file(path);
    files::at_socket(path, |path| UnixListener::bind(path))
}

impl AgentSocket {
    /// Also returns the listeners for callers, and for those who fetch them.
    pub(super) fn listen() -> io::Result<(Self, [UnixListener; 2])> {
        // Only the owner can enter the scratch directory.
        let scratch = std::env::var_os("BERTH_SCRATCH").ok_or(io::ErrorKind::NotFound)?;
        let socket = Self { folder: Path::new(&scratch).join(".ssh") };
        fs::create_dir_all(&socket.folder)?;
        let listeners = [bind(&socket.folder.join(own_name()))?, bind(&socket.back_door())?];
        socket.link_to(&own_name()).map(|()| (socket, listeners))
    }

    /// Where a caller is fetched.
    pub(super) fn back_door(&self) -> PathBuf {
        self.folder.join(own_name() + ".back")
    }

    /// For SSH_AUTH_SOCK.
    pub(super) fn path(&self) -> PathBuf {
        self.folder.join(LINK)
    }

    fn link_to(&self, name: &str) -> io::Result<()> {
        let draft = self.folder.join(own_name() + ".new");
        std::os::unix::fs::symlink(name, &draft)?;
        fs::rename(draft, self.path())
    }
}

impl Drop for AgentSocket {
    /// Hands the link to a connection that is still there.
    fn drop(&mut self) {
        let _ = fs::remove_file(self.folder.join(own_name()));
        let _ = fs::remove_file(self.back_door());
        let entries = fs::read_dir(&self.folder).into_iter().flatten().flatten();
        let mut names = entries.filter_map(|entry| entry.file_name().into_string().ok());
        if let Some(heir) = names.find(|name| Path::new("/proc").join(name).exists())
            && !self.path().exists()
        {
            let _ = self.link_to(&heir);
        }
    }
}
