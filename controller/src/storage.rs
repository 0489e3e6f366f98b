//! The place for sessions' files, `storage.url`: a folder or an S3 bucket. Only the controller has its keys.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use berth_proto::api::Output;
use berth_proto::{files, ids, tls};
use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use object_store::buffered::BufWriter;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, aws, local, prefix};
use tokio::io::AsyncWriteExt;

use crate::cluster::{Archive, Filing};

/// S3 takes 10,000 parts, so this allows files of 156 GiB.
const PART: usize = 16 << 20;

#[derive(Clone)]
pub(crate) struct Storage(Arc<dyn ObjectStore>);

pub(crate) struct Upload {
    writer: BufWriter,
    path: String,
    size: u64,
    digest: ring::digest::Context,
}

fn open_bucket(place: &str) -> Result<Arc<dyn ObjectStore>> {
    let _ = Arc::unwrap_or_clone(tls::provider()).install_default();
    let (bucket, within) = place.split_once('/').unwrap_or((place, ""));
    let retry = object_store::RetryConfig { max_retries: 5, ..Default::default() };
    let bucket = aws::AmazonS3Builder::from_env().with_bucket_name(bucket).with_retry(retry).build()?;
    Ok(Arc::new(prefix::PrefixStore::new(bucket, Path::parse(within)?)))
}

fn open_folder(folder: &std::path::Path) -> Result<Arc<dyn ObjectStore>> {
    files::make_dir(folder)?;
    Ok(Arc::new(local::LocalFileSystem::new_with_prefix(folder)?.with_fsync(true).with_automatic_cleanup(true)))
}

/// Under the file's own name where every store can hold that, and else under the name's hash.
fn object(key: Filing, path: &str) -> Path {
    let is_plain = !path.contains('#') && path.len() <= 700 && path.split('/').all(|part| part.len() <= 200);
    let named = Path::parse(format!("sessions/{key}/outputs/{path}")).ok().filter(|_| is_plain);
    named.unwrap_or_else(|| format!("sessions/{key}/renamed/{}", ids::hex(&ids::sha256(path.as_bytes()))).into())
}

impl Storage {
    pub(crate) fn open(url: Option<&str>, state_dir: &std::path::Path) -> Result<Self> {
        let url = url.unwrap_or("storage");
        let store = match url.split_once("://") {
            Some(("s3", place)) => open_bucket(place),
            Some(("file", folder)) => open_folder(&state_dir.join(folder)),
            None => open_folder(&state_dir.join(url)),
            Some(_) => bail!("storage.url must be a folder or s3://BUCKET/PREFIX"),
        };
        store.map(Self).with_context(|| format!("cannot use storage.url, {url}"))
    }

    fn write(&self, object: Path, path: String) -> Upload {
        let writer = BufWriter::with_capacity(self.0.clone(), object, PART).with_max_concurrency(2);
        Upload { writer, path, size: 0, digest: ring::digest::Context::new(&ring::digest::SHA256) }
    }

    pub(crate) fn write_output(&self, key: Filing, path: String) -> Upload {
        self.write(object(key, &path), path)
    }

    /// Under a new name, so that it replaces nothing until it is whole and recorded. The upload's path is that name.
    pub(crate) fn write_archive(&self, key: Filing) -> Upload {
        let name = format!("sessions/{key}/archives/{:016x}.tar", ids::random_id());
        self.write(name.as_str().into(), name)
    }

    /// Ends with an error if the archive is not the one that was stored.
    pub(crate) async fn read_archive(&self, archive: Archive) -> Result<BoxStream<'static, Result<Bytes>>> {
        let found =
            self.0.get(&archive.object.as_str().into()).await.context("its archive cannot be read from storage")?;
        let start = (found.into_stream(), ring::digest::Context::new(&ring::digest::SHA256), archive.sha256);
        let checked = futures_util::stream::try_unfold(start, async |(mut chunks, mut digest, wanted)| {
            let Some(chunk) = chunks.try_next().await? else {
                anyhow::ensure!(
                    ids::hex(digest.finish().as_ref()) == wanted,
                    "its archive was changed in storage: the hash differs"
                );
                return Ok(None);
            };
            digest.update(&chunk);
            Ok(Some((chunk, (chunks, digest, wanted))))
        });
        Ok(checked.boxed())
    }

    pub(crate) async fn write_screen(&self, key: Filing, name: &str, text: String) -> Result<()> {
        self.0.put(&format!("sessions/{key}/screens/{name}").into(), text.into()).await?;
        Ok(())
    }

    pub(crate) async fn read_screens(&self, key: Filing) -> Result<Vec<(String, Bytes)>> {
        let (mut listed, mut screens) = (self.0.list(Some(&format!("sessions/{key}/screens").into())), Vec::new());
        while let Some(found) = listed.try_next().await? {
            let text = self.0.get(&found.location).await?.bytes().await?;
            screens.push((found.location.filename().unwrap_or_default().into(), text));
        }
        screens.sort();
        Ok(screens)
    }

    pub(crate) async fn leave_mark(&self, name: &str) -> Result<()> {
        Ok(self.0.put(&name.into(), Bytes::new().into()).await.map(drop)?)
    }

    pub(crate) async fn has_mark(&self, name: &str) -> Result<bool> {
        match self.0.head(&name.into()).await {
            Err(object_store::Error::NotFound { .. }) => Ok(false),
            found => Ok(found.map(|_| true)?),
        }
    }

    pub(crate) async fn discard(&self, object: &str) {
        match self.0.delete(&object.into()).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => {}
            Err(error) => tracing::warn!(object, %error, "archive_not_removed"),
        }
    }

    pub(crate) async fn remove_all(&self, key: Filing) -> Result<()> {
        let objects = self.0.list(Some(&format!("sessions/{key}").into())).map_ok(|found| found.location);
        Ok(self.0.delete_stream(objects.boxed()).try_for_each(async |_| Ok(())).await?)
    }

    pub(crate) async fn read_output(
        &self,
        key: Filing,
        path: &str,
    ) -> Result<BoxStream<'static, object_store::Result<Bytes>>> {
        Ok(self.0.get(&object(key, path)).await?.into_stream())
    }
}

impl Upload {
    pub(crate) async fn write(&mut self, data: Bytes) -> Result<()> {
        self.size += data.len() as u64;
        self.digest.update(&data);
        Ok(self.writer.put(data).await?)
    }

    pub(crate) async fn finish(mut self) -> Result<Output> {
        self.writer.shutdown().await?;
        Ok(Output { path: self.path, size: self.size, sha256: ids::hex(self.digest.finish().as_ref()) })
    }

    pub(crate) async fn abort(mut self) {
        let _ = self.writer.abort().await;
    }
}
