//! The limits on a session's outputs, which the node, the controller and `berth outputs --get` all keep to.

/// From one node.
pub const MOST_FILES: usize = 100_000;
pub const TOO_MANY: &str = "there are more than 100,000 files";
const LONGEST_PATH: usize = 2048;

/// Checks that a path stays below the directory that it is joined to.
pub fn check_path(path: &str) -> Result<(), String> {
    if path.len() > LONGEST_PATH {
        return Err(format!("the path {path:.60?}… is longer than 2,048 bytes"));
    }
    if path.contains('\0') || path.split('/').any(|part| ["", ".", ".."].contains(&part)) {
        return Err(format!("{path:.200?} is no plain relative path"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::check_path;

    #[test]
    fn no_path_leads_out() {
        assert!(["a", "a/b c/é#1", "..a/b.."].iter().all(|path| check_path(path).is_ok()));
        assert!(
            ["", "/a", "a/", "a//b", "../a", "a/./b", "a\0", &"x".repeat(2049)]
                .iter()
                .all(|path| check_path(path).is_err())
        );
    }
}
