//! The ioctls and the BPF program that no crate in the tree wraps: PTY signals, loop devices, TUN, device access.

use std::fs::File;
use std::io;
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;

use rustix::process::Signal;

use super::check;

/// Sends INT, QUIT or TSTP to the foreground process group of the terminal behind `master`.
pub(crate) fn signal_foreground(master: impl AsFd, signal: Signal) -> io::Result<()> {
    // SAFETY: TIOCSIG takes its argument by value.
    check(unsafe { libc::ioctl(master.as_fd().as_raw_fd(), libc::TIOCSIG, signal.as_raw()) }).map(drop)
}

/// The kernel's `struct loop_config`.
#[repr(C)]
struct LoopConfig {
    fd: i32,
    block_size: u32,
    before_flags: [u32; 13],
    flags: u32,
    after_flags: [u64; 30],
}

/// A read-only loop device over `image`, which frees itself when its last user has gone.
pub(crate) fn attach_loop(image: impl AsFd) -> io::Result<(File, String)> {
    const LOOP_CONFIGURE: libc::Ioctl = 0x4c0a;
    const LOOP_CTL_GET_FREE: libc::Ioctl = 0x4c82;
    const READ_ONLY_AND_AUTOCLEAR: u32 = 1 | 4;
    let control = File::open("/dev/loop-control")?;
    let fd = image.as_fd().as_raw_fd();
    let config =
        LoopConfig { fd, block_size: 0, before_flags: [0; 13], flags: READ_ONLY_AND_AUTOCLEAR, after_flags: [0; 30] };
    for _ in 0..100 {
        // SAFETY: LOOP_CTL_GET_FREE takes no argument.
        let number = check(unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE) })?;
        let path = format!("/dev/loop{number}");
        let device = File::open(&path)?;
        // SAFETY: the kernel only reads `config`, which has the size and layout of its struct.
        match check(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE, &raw const config) }) {
            Err(error) if error.raw_os_error() == Some(libc::EBUSY) => {}
            result => return result.map(|_| (device, path)),
        }
    }
    Err(io::Error::other("others took each free loop device first"))
}

/// The kernel's `struct ifreq`: a name, and a union of 24 bytes.
#[repr(C, align(8))]
struct InterfaceRequest([u8; 16], [u8; 24]);

fn interface_ioctl(fd: impl AsFd, command: libc::Ioctl, name: &str, value: &[u8]) -> io::Result<()> {
    let mut request = InterfaceRequest([0; 16], [0; 24]);
    request.0[..name.len()].copy_from_slice(name.as_bytes());
    request.1[..value.len()].copy_from_slice(value);
    // SAFETY: every command given here takes a `struct ifreq` that holds no pointer.
    check(unsafe { libc::ioctl(fd.as_fd().as_raw_fd(), command, &raw mut request) }).map(drop)
}

/// Brings up `lo` and a new TUN device in the present network namespace, and returns the latter.
pub(crate) fn make_interfaces(address: Ipv4Addr, netmask: Ipv4Addr, mtu: u16) -> io::Result<File> {
    const NAME: &str = "berth0";
    const UP: [u8; 2] = 1u16.to_ne_bytes();
    const TUN_WITHOUT_PACKET_INFO: [u8; 2] = 0x1001u16.to_ne_bytes();
    let sockaddr = |address: Ipv4Addr| [&2u16.to_ne_bytes()[..], &[0, 0], &address.octets()].concat();
    let tun = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun")?;
    interface_ioctl(&tun, libc::TUNSETIFF, NAME, &TUN_WITHOUT_PACKET_INFO)?;
    let socket = rustix::net::socket(rustix::net::AddressFamily::INET, rustix::net::SocketType::DGRAM, None)?;
    interface_ioctl(&socket, libc::SIOCSIFFLAGS, "lo", &UP)?;
    interface_ioctl(&socket, libc::SIOCSIFMTU, NAME, &i32::from(mtu).to_ne_bytes())?;
    interface_ioctl(&socket, libc::SIOCSIFADDR, NAME, &sockaddr(address))?;
    interface_ioctl(&socket, libc::SIOCSIFNETMASK, NAME, &sockaddr(netmask))?;
    interface_ioctl(&socket, libc::SIOCSIFFLAGS, NAME, &UP)?;
    Ok(tun)
}

/// The kernel's `struct bpf_insn`, on a little-endian machine: code, registers, offset, immediate.
#[repr(C)]
struct Instruction(u8, u8, i16, u32);

/// The start of `union bpf_attr` for BPF_PROG_LOAD.
#[repr(C)]
struct Load {
    kind: u32,
    count: u32,
    instructions: u64,
    licence: u64,
}

/// Denies the character devices with these major and minor numbers to a cgroup, for as long as it exists.
pub(crate) fn deny_devices(cgroup: impl AsFd, devices: &[(u32, u32)]) -> io::Result<()> {
    const LOAD_WORD: u8 = 0x61;
    const AND: u8 = 0x57;
    const SKIP_UNLESS_EQUAL: u8 = 0x55;
    const SET: u8 = 0xb7;
    const EXIT: u8 = 0x95;
    const CHARACTER: u32 = 2;
    const PROG_LOAD: i32 = 5;
    const PROG_ATTACH: i32 = 8;
    const TYPE_CGROUP_DEVICE: u32 = 15;
    const ATTACH_CGROUP_DEVICE: i32 = 6;
    const ALLOW_MULTI: i32 = 2;
    use Instruction as I;
    // r1 points at {access << 16 | type, major, minor}, which go to r2, r3 and r4. r0 is the verdict.
    let mut program =
        vec![I(LOAD_WORD, 0x12, 0, 0), I(AND, 2, 0, 0xffff), I(LOAD_WORD, 0x13, 4, 0), I(LOAD_WORD, 0x14, 8, 0)];
    for &(major, minor) in devices {
        program.extend([I(SKIP_UNLESS_EQUAL, 2, 4, CHARACTER), I(SKIP_UNLESS_EQUAL, 3, 3, major)]);
        program.extend([I(SKIP_UNLESS_EQUAL, 4, 2, minor), I(SET, 0, 0, 0), I(EXIT, 0, 0, 0)]);
    }
    program.extend([I(SET, 0, 0, 1), I(EXIT, 0, 0, 0)]);
    let load = Load {
        kind: TYPE_CGROUP_DEVICE,
        count: program.len().try_into().map_err(io::Error::other)?,
        instructions: program.as_ptr().expose_provenance() as u64,
        licence: c"MIT".as_ptr().expose_provenance() as u64,
    };
    // SAFETY: the kernel only reads `load` and what it points to, and returns a new descriptor.
    let program = unsafe {
        OwnedFd::from_raw_fd(check(libc::syscall(libc::SYS_bpf, PROG_LOAD, &raw const load, size_of::<Load>()))?)
    };
    let attach = [cgroup.as_fd().as_raw_fd(), program.as_raw_fd(), ATTACH_CGROUP_DEVICE, ALLOW_MULTI];
    // SAFETY: the kernel only reads `attach`, the start of `union bpf_attr` for BPF_PROG_ATTACH.
    check(unsafe { libc::syscall(libc::SYS_bpf, PROG_ATTACH, &raw const attach, size_of_val(&attach)) }).map(drop)
}
