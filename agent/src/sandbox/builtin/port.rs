//! Joins standard I/O to a port, or to a Unix socket, as the sandbox reaches it.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, anyhow};
use berth_proto::files;
use berth_proto::wire::CHUNK;
use rustix::net::Shutdown;

pub(super) fn run(input: File, output: File) -> Result<()> {
    let port: u16 = std::env::args().nth(1).unwrap_or_default().parse().context("a port is at most 65535")?;
    let socket = match std::env::args().nth(2) {
        Some(host) => TcpStream::connect((host.as_str(), port))
            .with_context(|| format!("cannot connect to port {port} of {host}"))?,
        None if port == 0 => return Ok(()),
        None => connect(port)?,
    };
    socket.set_nodelay(true)?;
    carry(socket.into(), input, output).with_context(|| format!("the connection to port {port} broke"))
}

pub(super) fn run_for_path(input: File, output: File) -> Result<()> {
    let path = std::env::args().nth(1).unwrap_or_default();
    let socket = files::at_socket(path.as_ref(), |path| UnixStream::connect(path));
    let socket = socket.with_context(|| format!("cannot connect to {path}"))?;
    carry(socket.into(), input, output).with_context(|| format!("the connection to {path} broke"))
}

fn carry(socket: OwnedFd, input: File, output: File) -> io::Result<()> {
    io::stderr().write_all(b"open\n")?;
    let sending = File::from(socket.try_clone()?);
    let sender = std::thread::Builder::new().spawn(move || {
        let _ = copy(input, &sending);
        let _ = rustix::net::shutdown(sending, Shutdown::Write);
    })?;
    let length = copy(File::from(socket), output)?;
    // A task's output ends only with the task, and the server may still be listening.
    io::stderr().write_all(format!("end {length}\n").as_bytes())?;
    let _ = sender.join();
    Ok(())
}

fn connect(port: u16) -> Result<TcpStream> {
    let to = |address| TcpStream::connect(SocketAddr::new(address, port));
    let socket = to(Ipv4Addr::LOCALHOST.into()).or_else(|first| to(Ipv6Addr::LOCALHOST.into()).map_err(|_| first));
    socket.map_err(|why| {
        let node = std::env::var("BERTH_NODE").unwrap_or_default();
        anyhow!("cannot connect to port {port} on {node}: {why}; start the server there, on localhost")
    })
}

/// Not `io::copy`, which splices, and so may hold a pipe's lock against the mux while it waits for the socket.
pub(super) fn copy(mut from: impl Read, mut to: impl Write) -> io::Result<usize> {
    let (mut chunk, mut total) = (vec![0; CHUNK], 0);
    loop {
        let length = from.read(&mut chunk)?;
        if length == 0 {
            return Ok(total);
        }
        to.write_all(&chunk[..length])?;
        total += length;
    }
}
