//! Finds a user's repositories, from the CSCS tool's configuration files and default locations.

use std::collections::HashSet;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use crate::expand::{Marks, expand};

const MARKS: Marks = Marks { open: "${", close: "}" };
const CONFIG_LIMIT: u64 = 64 * 1024;
const PATH_LIMIT: usize = 4096;

/// Lower priorities are searched first.
const DEFAULT_REPOSITORY_PRIORITY: i64 = 9;
const UNSTATED_PRIORITY: i64 = 10;

#[derive(Default, Deserialize)]
struct Config {
    /// Up to uenv 9: replaces the default repository.
    #[serde(skip)]
    repo: Option<String>,
    /// From uenv 10: joins the default repository.
    #[serde(default)]
    repositories: Vec<Entry>,
}

#[derive(Deserialize)]
struct Entry {
    path: String,
    priority: Option<i64>,
}

/// Returns the repositories that exist for the user whose environment is `var`, in search order.
///
/// The user chooses which files this reads, so call it with the user's rights.
pub fn user_repositories(var: impl Fn(&str) -> Option<String>) -> Vec<PathBuf> {
    let var = |name: &str| var(name).filter(|value| !value.is_empty());
    let configs: Vec<_> = config_files(var).iter().filter_map(|file| Config::load(file)).collect();
    let path = |text: &str| expand(text, &MARKS, PATH_LIMIT, var).map(PathBuf::from);

    let default = match configs.iter().find_map(|config| config.repo.as_deref()) {
        Some(repo) => path(repo),
        None => default_locations(var).into_iter().find(|dir| is_repository(dir)),
    };
    let mut ranked = vec![(DEFAULT_REPOSITORY_PRIORITY, default)];
    let entries = configs.iter().flat_map(|config| &config.repositories);
    ranked.extend(entries.map(|entry| (entry.priority.unwrap_or(UNSTATED_PRIORITY), path(&entry.path))));
    ranked.sort_by_key(|(priority, _)| *priority);

    let mut seen = HashSet::new();
    ranked.into_iter().filter_map(|(_, dir)| dir).filter(|dir| is_repository(dir) && seen.insert(dir.clone())).collect()
}

fn is_repository(dir: &Path) -> bool {
    dir.is_absolute() && dir.join("index.db").is_file()
}

fn default_locations(var: impl Fn(&str) -> Option<String>) -> Vec<PathBuf> {
    let (file_systems, scratch): (&[_], _) = match var("CLUSTER_NAME").as_deref() {
        Some("daint" | "eiger" | "pilatus") => (&["ritom", "capstor", "iopsstor"], None),
        Some("bristen" | "clariden") => (&["iopsstor", "capstor"], None),
        Some("santis") => (&["capstor", "iopsstor"], None),
        _ => (&["ritom", "capstor", "iopsstor"], var("SCRATCH")),
    };
    let alps = file_systems.iter().filter_map(|name| Some(format!("/{name}/scratch/cscs/{}", var("USER")?)));
    let home = var("HOME").map(|home| Path::new(&home).join(".uenv/repo"));
    alps.chain(scratch).map(|dir| Path::new(&dir).join(".uenv-images")).chain(home).collect()
}

/// The user's file comes first, since it overrides the system's.
fn config_files(var: impl Fn(&str) -> Option<String>) -> Vec<PathBuf> {
    let newest = |dir: &str| {
        ["uenv/config.toml", "uenv/config"].map(|name| Path::new(dir).join(name)).into_iter().find(|file| file.exists())
    };
    let user = var("XDG_CONFIG_HOME").or_else(|| Some(var("HOME")? + "/.config")).and_then(|dir| newest(&dir));
    let system = var("UENV_SYSTEM_CONFIG").map(PathBuf::from).or_else(|| newest("/etc"));
    user.into_iter().chain(system).collect()
}

impl Config {
    /// A file that cannot be used is ignored, as in the CSCS tool.
    fn load(file: &Path) -> Option<Self> {
        // Opening a FIFO would wait for ever.
        file.metadata().ok().filter(|file| file.is_file() && file.len() <= CONFIG_LIMIT)?;
        let mut text = String::new();
        File::open(file).ok()?.take(CONFIG_LIMIT).read_to_string(&mut text).ok()?;
        if file.extension().is_some_and(|extension| extension == "toml") {
            return toml::from_str(&text).ok();
        }
        let (_, repo) = text.lines().filter_map(|line| line.split_once('=')).rfind(|(key, _)| key.trim() == "repo")?;
        Some(Self { repo: Some(repo.trim().into()), ..Self::default() })
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use tempfile::TempDir;

    use super::*;

    /// Lays `files` out in a fresh home directory, and returns the repositories found, relative to it.
    fn found(files: &[(&str, &str)]) -> Vec<String> {
        let home = TempDir::new().unwrap();
        for (name, text) in files {
            let file = home.path().join(name);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, text).unwrap();
        }
        let dirs = user_repositories(|name| {
            let (_, below) = [("HOME", ""), ("SCRATCH", "/scratch"), ("UENV_SYSTEM_CONFIG", "/site")]
                .into_iter()
                .find(|(known, _)| *known == name)?;
            Some(format!("{}{below}", home.path().display()))
        });
        dirs.iter().map(|dir| dir.strip_prefix(&home).unwrap().display().to_string()).collect()
    }

    const IN_HOME: (&str, &str) = (".uenv/repo/index.db", "");
    const A: (&str, &str) = ("a/index.db", "");
    const B: (&str, &str) = ("b/index.db", "");

    #[test]
    fn the_default_is_the_first_location_that_has_an_index() {
        assert!(found(&[]).is_empty());
        assert_eq!(found(&[IN_HOME, ("scratch/.uenv-images/other", "")]), [".uenv/repo"]);
        assert_eq!(found(&[IN_HOME, ("scratch/.uenv-images/index.db", "")]), ["scratch/.uenv-images"]);
    }

    #[test]
    fn alps_clusters_have_their_own_order() {
        let env = [("CLUSTER_NAME", "clariden"), ("USER", "u"), ("SCRATCH", "/s"), ("HOME", "/h")];
        assert_eq!(
            default_locations(|name| env.iter().find(|(known, _)| *known == name).map(|(_, value)| (*value).into())),
            ["/iopsstor/scratch/cscs/u/.uenv-images", "/capstor/scratch/cscs/u/.uenv-images", "/h/.uenv/repo"]
                .map(PathBuf::from)
        );
    }

    #[test]
    fn the_repo_setting_replaces_the_default() {
        let site = ("site", "repo=${HOME}/a");
        assert_eq!(found(&[IN_HOME, A, site, (".config/uenv/config", "#repo = ${HOME}/b")]), ["a"]);
        assert_eq!(found(&[IN_HOME, A, B, site, (".config/uenv/config", " repo = ${HOME}/b\n")]), ["b"]);
    }

    #[test]
    fn toml_repositories_join_the_default_by_priority() {
        let toml = "color = true\nrepositories = [{name = 'a', path = '${HOME}/a'}, {path = '${HOME}/b', priority = 1},
            {path = '${HOME}/absent'}, {path = '${HOME}/b'}]";
        assert_eq!(found(&[IN_HOME, A, B, (".config/uenv/config.toml", toml)]), ["b", ".uenv/repo", "a"]);
        assert_eq!(found(&[IN_HOME, (".config/uenv/config.toml", "[")]), [".uenv/repo"]);
    }
}
