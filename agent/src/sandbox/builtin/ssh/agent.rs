//! The socket of a forwarded ssh-agent. Programs know it by one link, which leads to the newest connection's, so that a
//! tmux from an earlier connection goes on working.

use std::fs;
use std::io;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use berth_proto::files;

const LINK: &str = "agent";

pub(super) struct AgentSocket {
    pub(super) listener: UnixListener,
    folder: PathBuf,
}

/// Each server's socket is named by its pid.
fn own_name() -> String {
    std::process::id().to_string()
}

impl AgentSocket {
    pub(super) fn listen() -> io::Result<Self> {
        // Only the owner can enter the scratch directory.
        let scratch = std::env::var_os("BERTH_SCRATCH").ok_or(io::ErrorKind::NotFound)?;
        let folder = Path::new(&scratch).join(".ssh");
        fs::create_dir_all(&folder)?;
        let _ = fs::remove_file(folder.join(own_name()));
        let socket =
            Self { listener: files::at_socket(&folder.join(own_name()), |path| UnixListener::bind(path))?, folder };
        socket.listener.set_nonblocking(true)?;
        socket.link_to(&own_name()).map(|()| socket)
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
        let entries = fs::read_dir(&self.folder).into_iter().flatten().flatten();
        let mut names = entries.filter_map(|entry| entry.file_name().into_string().ok());
        if let Some(heir) = names.find(|name| Path::new("/proc").join(name).exists())
            && !self.path().exists()
        {
            let _ = self.link_to(&heir);
        }
    }
}
