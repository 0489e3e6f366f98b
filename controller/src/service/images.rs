//! Turns a request's uenv labels into files, by the operator's repositories.

use berth_proto::config::Uenv;
use berth_proto::wire::{Code, Error, Image};
use berth_uenv::{Description, Source};

pub(super) async fn resolve(uenv: Option<&str>, config: &Uenv) -> Result<Vec<Image>, Error> {
    let invalid = |why: &dyn std::fmt::Display| Code::Invalid.because(why);
    let mut images = Vec::new();
    for Description { source, mount } in
        uenv.map_or(Ok(Vec::new()), berth_uenv::parse_list).map_err(|why| invalid(&why))?
    {
        let path = match source {
            Source::File(path) if path.is_absolute() => path,
            Source::File(path) => {
                return Err(invalid(&format!("the uenv {} must be given by its absolute path", path.display())));
            }
            Source::Label(label) => {
                let found = berth_uenv::resolve(&label, &config.repositories, config.system.as_deref()).await;
                found.map_err(|why| invalid(&why))?.ok_or_else(|| {
                    invalid(&format!("no uenv matches {label}, in your repository or in uenv.repositories; for a file, write ./{label}"))
                })?
            }
        };
        images.push(Image {
            path: path.to_string_lossy().into(),
            mount: mount.unwrap_or_default().to_string_lossy().into(),
        });
    }
    Ok(images)
}
