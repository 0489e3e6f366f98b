//! What `berth doctor` asks about a node. Nothing here changes the machine.

use std::path::Path;

use anyhow::Result;
use berth_proto::token::Pin;
use berth_proto::units::Time;

use crate::identity::Identity;
use crate::sandbox::account::Account;
use crate::sandbox::build;
pub use crate::sandbox::cgroup::{Prospect, prospect as cgroups};
use crate::sys::pam;

/// A node that has joined a cluster.
pub struct Membership {
    pub node: String,
    pub controller: String,
    pub pin: Pin,
    pub expires_at: Option<Time>,
}

pub fn membership(state_dir: &Path) -> Result<Option<Membership>> {
    Ok(Identity::read(state_dir)?.map(|Identity { node, controller, pin, credential, .. }| Membership {
        expires_at: berth_proto::tls::expiry(&credential.certificate.into()),
        node,
        controller,
        pin,
    }))
}

/// Whether an ordinary user can mount in a user namespace. It forks, so the process must have one thread.
pub fn user_namespaces() -> Result<()> {
    let trial = Account::nobody().run(&[], 0, || {
        // A change of uid has given this process's files in /proc to root.
        rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::Dumpable)?;
        build::enter_user_namespace()?;
        crate::sys::process::Namespace::Mnt.unshare()?;
        Ok(Vec::new())
    });
    trial.map(drop)
}

pub fn pam() -> Result<()> {
    pam::Library::load().map(drop)
}
