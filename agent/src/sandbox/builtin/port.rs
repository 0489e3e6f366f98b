//! Joins standard I/O to a port on the sandbox's loopback.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr, TcpStream};

use anyhow::{Context, Result, anyhow};
use berth_proto::wire::CHUNK;

pub(super) fn run(input: File, output: File) -> Result<()> {
    let port: u16 = std::env::args().nth(1).unwrap_or_default().parse().context("a port is at most 65535")?;
    if port == 0 {
        return Ok(());
    }
    let socket = connect(port)?;
    let sending = socket.try_clone()?;
    let sender = std::thread::Builder::new().spawn(move || {
        let _ = copy(input, &sending);
        let _ = sending.shutdown(Shutdown::Write);
    })?;
    let length = copy(&socket, output).with_context(|| format!("the connection to port {port} broke"))?;
    // A task's output ends only with the task, and the server may still be listening.
    io::stderr().write_all(format!("end {length}\n").as_bytes())?;
    let _ = sender.join();
    Ok(())
}

fn connect(port: u16) -> Result<TcpStream> {
    let to = |address| TcpStream::connect(SocketAddr::new(address, port));
    let socket = to(Ipv4Addr::LOCALHOST.into()).or_else(|first| to(Ipv6Addr::LOCALHOST.into()).map_err(|_| first));
    let socket = socket.map_err(|why| {
        let node = std::env::var("BERTH_NODE").unwrap_or_default();
        anyhow!("cannot connect to port {port} on {node}: {why}; start the server there, on localhost")
    })?;
    socket.set_nodelay(true)?;
    Ok(socket)
}

/// Not `io::copy`, which splices, and so may hold a pipe's lock against the mux while it waits for the socket.
fn copy(mut from: impl Read, mut to: impl Write) -> io::Result<usize> {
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
