//! Chooses the views that `--view` asks for, loads them, and records in the environment what is mounted and loaded.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

use crate::description::split_list;
use crate::error::{Error, list, quote};
use crate::label::is_name;
use crate::meta::Meta;
use crate::path::is_field;
use crate::view::{self, View};

/// An image and the place where it is mounted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mounted {
    pub image: PathBuf,
    pub mount: PathBuf,
    pub meta: Option<Meta>,
}

/// Loads `views`, the text of `--view`, into `env`, and sets `UENV_MOUNT_LIST` and `UENV_VIEW`.
///
/// An image from which no view is named gets its default view, if it declares one. `Some("")` loads no view at all.
/// On failure `env` is unchanged.
pub fn activate(images: &[Mounted], views: Option<&str>, env: &mut BTreeMap<String, String>) -> Result<(), Error> {
    refuse_repeats(images)?;
    let chosen = choose(images, views)?;
    let changes = chosen.iter().map(Offer::changes).collect::<Result<Vec<_>, _>>()?;
    let mut result = view::apply(&changes, env)?;
    if !images.is_empty() {
        let mounts = images.iter().map(|mounted| [mounted.image.as_path(), &mounted.mount]);
        let views = chosen.iter().map(|offer| [offer.mount, offer.meta.name.as_ref(), offer.name.as_ref()]);
        view::assign(&mut result, "UENV_MOUNT_LIST", Some(join(mounts)?))?;
        // Set even when empty: the CSCS tool recognises a uenv by the presence of both variables.
        view::assign(&mut result, "UENV_VIEW", Some(join(views)?))?;
    }
    *env = result;
    Ok(())
}

fn refuse_repeats(images: &[Mounted]) -> Result<(), Error> {
    for (index, this) in images.iter().enumerate() {
        if images[..index].iter().any(|other| other.image == this.image) {
            return Err(Error::new(
                format!("the image {} is given twice", quote(this.image.display())),
                "give it once",
            ));
        }
        if images[..index].iter().any(|other| other.mount == this.mount) {
            return Err(Error::new(
                format!("two images have the mount point {}", quote(this.mount.display())),
                "give one of them another, as in image:/user-tools",
            ));
        }
    }
    Ok(())
}

/// A view that one of the images has.
#[derive(Clone, Copy)]
struct Offer<'a> {
    mount: &'a Path,
    meta: &'a Meta,
    name: &'a str,
    view: Option<&'a View>,
}

impl Offer<'_> {
    fn changes(&self) -> Result<&View, Error> {
        self.view.ok_or_else(|| {
            Error::new(
                format!("the view {} is in the old format, which has only an activation script", quote(self)),
                "leave it out of --view and source its activate.sh, or build the image again",
            )
        })
    }
}

impl fmt::Display for Offer<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.meta.name, self.name)
    }
}

fn offers(mounted: &Mounted) -> impl Iterator<Item = Offer<'_>> {
    mounted.meta.iter().flat_map(move |meta| {
        meta.views.iter().map(move |(name, view)| Offer { mount: &mounted.mount, meta, name, view: view.as_ref() })
    })
}

fn choose<'a>(images: &'a [Mounted], views: Option<&str>) -> Result<Vec<Offer<'a>>, Error> {
    let offers: Vec<_> = images.iter().flat_map(offers).collect();
    let mut chosen = match views {
        None => Vec::new(),
        Some("") => return Ok(Vec::new()),
        Some(text) => {
            split_list("--view", text)?.into_iter().map(|item| find(&offers, item)).collect::<Result<_, _>>()?
        }
    };
    for offer in offers.into_iter().filter(|offer| offer.meta.default_view.as_deref() == Some(offer.name)) {
        if chosen.iter().all(|other| other.mount != offer.mount) {
            chosen.push(offer);
        }
    }
    Ok(chosen)
}

fn find<'a>(offers: &[Offer<'a>], text: &str) -> Result<Offer<'a>, Error> {
    let (uenv, name) = text.split_once(':').map_or((None, text), |(uenv, name)| (Some(uenv), name));
    if !is_name(name) || !uenv.is_none_or(is_name) {
        return Err(Error::new(format!("{} is not the name of a view", quote(text)), "write view or uenv:view"));
    }
    let matches: Vec<_> =
        offers.iter().filter(|offer| offer.name == name && uenv.is_none_or(|uenv| offer.meta.name == uenv)).collect();
    match matches[..] {
        [offer] => Ok(*offer),
        [] if offers.is_empty() => Err(Error::new(
            format!("there is no view {}, since no image has views", quote(text)),
            "leave out --view, or give --uenv an image that has it",
        )),
        [] => Err(Error::new(
            format!("there is no view {} among {}", quote(text), list(offers)),
            "give --view one of these",
        )),
        _ => Err(Error::new(
            format!("the view {} could be any of {}", quote(text), list(matches)),
            "write uenv:view, or mount only one of these images",
        )),
    }
}

/// Writes `a:b,c:d`.
fn join<'a, const N: usize>(records: impl Iterator<Item = [&'a Path; N]>) -> Result<String, Error> {
    let record = |fields: [&Path; N]| Ok(fields.into_iter().map(field).collect::<Result<Vec<_>, _>>()?.join(":"));
    Ok(records.map(record).collect::<Result<Vec<_>, Error>>()?.join(","))
}

fn field(path: &Path) -> Result<&str, Error> {
    path.to_str().filter(|text| is_field(text)).ok_or_else(|| {
        Error::new(
            format!("{} cannot be written in UENV_MOUNT_LIST or UENV_VIEW", quote(path.display())),
            "rename it, without commas, colons or unprintable characters",
        )
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::view::Environment;

    /// Has the views `shared`, `old` and `<name>-only`.
    fn image(name: &str, default_view: Option<&str>) -> Mounted {
        let view = |dir| json!({"env": {"values": {"list": {"PATH": [{"op": "prepend", "value": [format!("/{name}/{dir}")]}]}}}});
        let views = json!({"shared": view("shared"), format!("{name}-only"): view("only"), "old": {"activate": "/a"}});
        let json = json!({"name": name, "default-view": default_view, "views": views});
        let meta = Some(Meta::parse(json.to_string().as_bytes()).unwrap());
        Mounted { image: format!("/{name}.sqfs").into(), mount: format!("/{name}").into(), meta }
    }

    fn load(images: &[Mounted], views: Option<&str>) -> Result<Environment, String> {
        let before = Environment::from([("PATH".into(), "/bin".into())]);
        let mut env = before.clone();
        let result = activate(images, views, &mut env);
        assert!(result.is_ok() || env == before);
        result.map(|()| env).map_err(|error| error.to_string())
    }

    #[test]
    fn views_load_in_the_order_given() {
        let env = load(&[image("a", None), image("b", None)], Some("b:shared,a-only")).unwrap();
        assert_eq!(env["PATH"], "/a/only:/b/shared:/bin");
        assert_eq!(env["UENV_MOUNT_LIST"], "/a.sqfs:/a,/b.sqfs:/b");
        assert_eq!(env["UENV_VIEW"], "/b:b:shared,/a:a:a-only");
    }

    #[test]
    fn a_default_view_loads_unless_another_of_its_image_is_named() {
        let images = [image("a", Some("shared")), image("b", None)];
        let loaded = |views| load(&images, views).unwrap()["UENV_VIEW"].clone();
        assert_eq!(loaded(None), "/a:a:shared");
        assert_eq!(loaded(Some("b-only")), "/b:b:b-only,/a:a:shared");
        assert_eq!(loaded(Some("a-only")), "/a:a:a-only");
        assert_eq!(loaded(Some("")), "");
    }

    #[test]
    fn without_images_nothing_is_recorded() {
        assert_eq!(load(&[], None).unwrap().len(), 1);
        assert!(load(&[], Some("v")).unwrap_err().contains("no image has views"));
    }

    #[test]
    fn a_view_that_cannot_load_is_explained() {
        let images = [image("a", None), image("b", None)];
        for (views, expected) in [
            ("a-only,b:a-only", "among a:a-only, a:old, a:shared, b:b-only, b:old, b:shared;"),
            ("shared", "any of a:shared, b:shared;"),
            ("a:old", "old format"),
            ("/a:a:shared", "not the name of a view"),
            (",", "empty item"),
        ] {
            let error = load(&images, Some(views)).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }

    #[test]
    fn images_and_mount_points_are_not_repeated_but_may_nest() {
        let with = |file: &str, mount: &str| {
            load(&[image("a", None), Mounted { image: file.into(), mount: mount.into(), meta: None }], None)
        };
        assert!(with("/a.sqfs", "/b").unwrap_err().contains("given twice"));
        assert!(with("/b.sqfs", "/a").unwrap_err().contains("two images"));
        assert!(with("/b,c.sqfs", "/b").unwrap_err().contains("cannot be written"));
        assert!(with("/b.sqfs", "/a/b").is_ok());
    }
}
