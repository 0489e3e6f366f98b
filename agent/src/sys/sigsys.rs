//! Turns a system call that seccomp has trapped into a failure with ENOSYS, and notes its number.

use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

const NONE: i32 = -1;
static DENIED: AtomicI32 = AtomicI32::new(NONE);

/// The start of the kernel's `siginfo_t` for SIGSYS, on 64-bit machines.
#[repr(C)]
struct Trap {
    header: [c_int; 4],
    address: usize,
    call: c_int,
}

extern "C" fn fail_call(_: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: with SA_SIGINFO the kernel passes a whole siginfo_t, which is larger than `Trap`, and the interrupted
    // context, which is this handler's alone to change.
    let (trap, context) = unsafe { (&*info.cast::<Trap>(), &mut *context.cast::<libc::ucontext_t>()) };
    DENIED.store(trap.call, Relaxed);
    let result = -i64::from(libc::ENOSYS);
    #[cfg(target_arch = "x86_64")]
    let () = context.uc_mcontext.gregs[libc::REG_RAX as usize] = result;
    #[cfg(target_arch = "aarch64")]
    let () = context.uc_mcontext.regs[0] = result.cast_unsigned();
}

pub(crate) fn catch() -> nix::Result<()> {
    let action = SigAction::new(SigHandler::SigAction(fail_call), SaFlags::SA_SIGINFO, SigSet::empty());
    // SAFETY: the handler only stores to an atomic and to its own context.
    unsafe { sigaction(Signal::SIGSYS, &action) }.map(drop)
}

/// The last call that was denied since this was last asked.
pub(crate) fn take_denied() -> Option<i32> {
    (DENIED.load(Relaxed) != NONE).then(|| DENIED.swap(NONE, Relaxed))
}
