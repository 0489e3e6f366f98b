//! `berth outputs`.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use berth_proto::api::{self, Call, Download, Page, Session};
use berth_proto::ids::{self, SessionId};
use berth_proto::outputs::check_path;
use ring::digest;

use crate::client::Client;
use crate::output::{Column, Output, remark};

const COLUMNS: &[Column<api::Output>] = &[
    ("PATH", false, |file| file.path.clone()),
    ("BYTES", false, |file| file.size.to_string()),
    ("SHA-256", false, |file| file.sha256.clone()),
];

pub(super) async fn run(client: &Client, id: SessionId, into: Option<&Path>, output: Output) -> Result<()> {
    let page: Page<api::Output> = client.call(&Call::Outputs { id }).await?;
    if page.items.is_empty() && !client.call::<Session>(&Call::Show { id }).await?.state.has_ended() {
        remark(format_args!("Session {id} has not ended: its outputs are collected when it does."));
    }
    if let Some(directory) = into {
        for file in &page.items {
            check_path(&file.path).map_err(|why| anyhow!(why))?;
            let path = directory.join(&file.path);
            fetch(client, id, file, &path).await.with_context(|| format!("cannot fetch {}", path.display()))?;
        }
    }
    output.print(&page, || output.table(&page.items, COLUMNS))
}

fn hash_of(mut file: File) -> std::io::Result<String> {
    let (mut hash, mut buffer) = (digest::Context::new(&digest::SHA256), vec![0; 1 << 16]);
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(ids::hex(hash.finish().as_ref())),
            length => hash.update(&buffer[..length]),
        }
    }
}

/// A file gets its name only once it is whole, and never takes the place of another.
async fn fetch(client: &Client, id: SessionId, file: &api::Output, path: &Path) -> Result<()> {
    if let Ok(present) = File::open(path) {
        ensure!(hash_of(present)? == file.sha256, "another file has that name: move it, or choose another directory");
        return Ok(());
    }
    let parent = path.parent().unwrap_or(Path::new("."));
    std::fs::create_dir_all(parent)?;
    let usual = std::os::unix::fs::PermissionsExt::from_mode(0o666);
    let mut draft = tempfile::Builder::new().prefix(".berth-").permissions(usual).tempfile_in(parent)?;
    let mut chunks = client.download(&Download::Output { id, path: file.path.clone() }, Duration::ZERO).await?;
    let mut hash = digest::Context::new(&digest::SHA256);
    while let Some(chunk) = chunks.next().await? {
        hash.update(&chunk);
        draft.write_all(&chunk)?;
    }
    ensure!(ids::hex(hash.finish().as_ref()) == file.sha256, "it was changed in storage: its hash differs");
    draft.persist_noclobber(path)?;
    Ok(())
}
