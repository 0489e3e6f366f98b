//! Says which paths may name an image or a mount point. It looks at text only, never at the file system.

use std::path::{Component, Path, PathBuf};

use crate::error::{Error, quote};
use crate::label::is_name_char;

pub(crate) const PATH_STARTS: [char; 2] = ['/', '.'];

/// Linux's `PATH_MAX`, less the terminator.
const PATH_LIMIT: usize = 4095;

/// Whether `text` survives as one field of a list like `a:b,c:d`, which has no way to escape.
pub(crate) fn is_field(text: &str) -> bool {
    !text.is_empty() && text.trim() == text && !text.contains(|c: char| c.is_control() || c == ',' || c == ':')
}

pub(crate) fn image_file(text: &str) -> Result<PathBuf, Error> {
    if text.len() > PATH_LIMIT || !is_field(text) {
        return Err(Error::new(
            format!("the image path {} is too long, ends in a space or has a control character", quote(text)),
            "move or rename the image",
        ));
    }
    Ok(text.into())
}

/// Drops `.` and spare slashes, so that one directory has one spelling.
pub(crate) fn mount_point(text: &str) -> Result<PathBuf, Error> {
    let path: PathBuf = Path::new(text).components().collect();
    let fault = if !path.has_root() {
        "is not absolute"
    } else if path.components().any(|part| part == Component::ParentDir) {
        "contains '..'"
    } else if path.parent().is_none() {
        "is the root directory"
    } else if text.len() > PATH_LIMIT {
        "is too long"
    } else if !text.chars().all(|c| c == '/' || is_name_char(c)) {
        "has a character other than letters, digits and '_-./'"
    } else {
        return Ok(path);
    };
    Err(Error::new(format!("the mount point {} {fault}", quote(text)), "use a path like /user-environment"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_point_has_one_spelling() {
        assert_eq!(mount_point("//a/./b..c/").unwrap().as_os_str(), "/a/b..c");
    }

    #[test]
    fn bad_mount_points_are_refused() {
        for text in ["", "a", "./a", "/", "//.", "/a/..", "/../a", "/a b", "/a:b", "/a\0", &"/a".repeat(2048)] {
            assert!(mount_point(text).is_err(), "{text}");
        }
    }
}
