//! Takes every privilege from the mux, before it has read a byte from the network.

use anyhow::{Result, ensure};
use caps::CapSet;
use rustix::process::Signal;

use crate::sandbox::account::Account;

/// Under a root keeper `account` is the uid and gid to become.
pub(super) fn drop_all(account: Option<(u32, u32)>) -> Result<()> {
    rustix::thread::set_name(c"berth-mux")?;
    nix::sys::signal::SigSet::empty().thread_set_mask()?;
    if caps::has_cap(None, CapSet::Effective, caps::Capability::CAP_SETPCAP)? {
        caps::clear(None, CapSet::Bounding)?;
    }
    if let Some((uid, gid)) = account {
        Account { uid, gid, ..Account::default() }.assume()?;
    }
    for set in [CapSet::Ambient, CapSet::Inheritable, CapSet::Effective, CapSet::Permitted] {
        caps::clear(None, set)?;
    }
    rustix::thread::set_no_new_privs(true)?;
    ensure!(
        !rustix::process::getuid().is_root() && !rustix::process::geteuid().is_root(),
        "the mux must not run as root"
    );
    // Set last, as a change of uid clears it. Were the keeper gone already, the link would say so.
    Ok(rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?)
}
