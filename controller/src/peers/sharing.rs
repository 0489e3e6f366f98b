//! Checks that a controller has the same keys and files as the others of its database. The first one leaves a mark in
//! each place, and the later ones must find it there.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use berth_proto::{files, ids};

use crate::service::Service;
use crate::store::Lease;

pub(super) async fn check(service: &Service, lease: &mut Lease, shared_dir: &Path) -> Result<()> {
    let pin = ids::hex(&service.authority.pin);
    let mark = format!("cluster-{}", &pin[..16]);
    let leave_marks = async {
        files::save(&shared_dir.join(&mark), 1, &())?;
        service.storage.leave_mark(&mark).await.context("cannot write to storage.url")
    };
    ensure!(
        lease.agree("authority", &pin, leave_marks).await? == pin,
        "the database belongs to a cluster with other keys: copy its authority.json to this controller's state directory"
    );
    ensure!(
        shared_dir.join(&mark).exists(),
        "{} is not where this cluster keeps its logs and recordings, since it lacks the file {mark}: \
         set controller.shared_dir to one folder that every controller mounts",
        shared_dir.display()
    );
    ensure!(
        service.storage.has_mark(&mark).await.context("cannot read storage.url")?,
        "storage.url is not this cluster's storage, since it lacks {mark}: give every controller the same bucket or \
         shared folder"
    );
    Ok(())
}
