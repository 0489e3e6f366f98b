//! The place for sessions' files, `storage.url`: a folder or an S3 bucket. Only the controller has its keys.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use berth_proto::api::Output;
use berth_proto::{files, ids, tls};
use bytes::Bytes;
use futures_util::stream::BoxStream;
use object_store::buffered::BufWriter;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, aws, local, prefix};
use tokio::io::AsyncWriteExt;

use crate::cluster::Filing;

/// S3 takes 10,000 parts, so this allows files of 156 GiB.
const PART: usize = 16 << 20;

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
    Ok(Arc::new(local::LocalFileSystem::new_with_prefix(folder)?.with_fsync(true)))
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

    pub(crate) fn write_output(&self, key: Filing, path: String) -> Upload {
        let writer = BufWriter::with_capacity(self.0.clone(), object(key, &path), PART).with_max_concurrency(2);
        Upload { writer, path, size: 0, digest: ring::digest::Context::new(&ring::digest::SHA256) }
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
