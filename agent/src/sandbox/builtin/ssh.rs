//! Stands for one ssh connection in its sandbox, until the end of its input. Asked by a byte of input, it listens for the
//! callers of a forwarded ssh-agent, and has `berth ssh-proxy` fetch each through a task of its own.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, mpsc};
use std::thread::Builder;

use anyhow::Result;
use nix::sys::signal::{SigSet, Signal};

use super::agent_socket::AgentSocket;
use super::port::copy;

pub(super) fn run(mut input: File, mut output: File) -> Result<()> {
    // A hang-up ends the input too, and the agent's link must still be handed on.
    SigSet::from(Signal::SIGHUP).thread_block()?;
    if input.read(&mut [0])? == 0 {
        return Ok(());
    }
    let listening = AgentSocket::listen().and_then(|(socket, listeners)| {
        output.write_all(format!("listening {}\n", socket.path().display()).as_bytes())?;
        introduce(listeners, format!("caller {}\n", socket.back_door().display()), output.try_clone()?)?;
        Ok(socket)
    });
    if let Err(why) = &listening {
        output.write_all(format!("failed {why}\n").as_bytes())?;
    }
    copy(input, io::sink())?;
    Ok(())
}

/// Writes `call` for each caller at the front, and joins it to the next to come to the back.
fn introduce([front, back]: [UnixListener; 2], call: String, mut output: File) -> io::Result<()> {
    let (sender, callers) = mpsc::channel();
    Builder::new().spawn(move || {
        for caller in front.incoming().map_while(Result::ok) {
            let _ = (sender.send(caller), output.write_all(call.as_bytes()));
        }
    })?;
    Builder::new().spawn(move || {
        for (fetcher, caller) in back.incoming().map_while(Result::ok).zip(callers) {
            let (fetcher, caller) = (Arc::new(fetcher), Arc::new(caller));
            let _ = pass_on(caller.clone(), fetcher.clone()).and_then(|()| pass_on(fetcher, caller));
        }
    })?;
    Ok(())
}

fn pass_on(from: Arc<UnixStream>, to: Arc<UnixStream>) -> io::Result<()> {
    let pass = move || {
        let _ = copy(&*from, &*to);
        let _ = to.shutdown(Shutdown::Write);
    };
    Builder::new().spawn(pass).map(drop)
}
