//! Holds a view's changes to the environment, and applies them.

use std::collections::{BTreeMap, HashSet, VecDeque};

use crate::error::{Error, quote};
use crate::expand::{Marks, expand};

pub(crate) type Environment = BTreeMap<String, String>;

const MARKS: Marks = Marks { open: "${@", close: "@}" };

/// Linux's `MAX_ARG_STRLEN` with 4 KiB pages: `execve` refuses a longer `NAME=value\0`.
const VARIABLE_LIMIT: usize = 128 * 1024;

/// References multiply text, so a small `env.json` could otherwise ask for gigabytes.
const EXPANSION_LIMIT: usize = 1024 * 1024;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct View {
    /// `None` unsets the variable.
    pub(crate) scalars: BTreeMap<String, Option<String>>,
    pub(crate) lists: BTreeMap<String, Vec<Edit>>,
}

/// A change to a colon-separated list such as `PATH`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Edit {
    Set(Vec<String>),
    Prepend(Vec<String>),
    Append(Vec<String>),
    Unset,
}

/// Applies the scalars of all views before any list, as the CSCS tool does, so a list can refer to a scalar.
pub(crate) fn apply(views: &[&View], env: &Environment) -> Result<Environment, Error> {
    let scalars: BTreeMap<_, _> = views.iter().flat_map(|view| &view.scalars).collect();
    let mut lists: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (name, edits) in views.iter().flat_map(|view| &view.lists) {
        lists.entry(name).or_default().extend(edits);
    }

    let mut budget = Budget(EXPANSION_LIMIT);
    let mut with_scalars = env.clone();
    for (name, value) in scalars {
        let value = value.as_ref().map(|value| budget.expand(value, env)).transpose()?;
        assign(&mut with_scalars, name, value)?;
    }
    let mut result = with_scalars.clone();
    for (name, edits) in lists {
        assign(&mut result, name, edit_list(name, &edits, &with_scalars, &mut budget)?)?;
    }
    Ok(result)
}

fn edit_list(name: &str, edits: &[&Edit], env: &Environment, budget: &mut Budget) -> Result<Option<String>, Error> {
    let mut pieces: VecDeque<_> = env.get(name).cloned().into_iter().collect();
    for edit in edits {
        match edit {
            Edit::Set(entries) => pieces = [budget.expand_each(entries, env)?].into(),
            Edit::Prepend(entries) => pieces.push_front(budget.expand_each(entries, env)?),
            Edit::Append(entries) => pieces.push_back(budget.expand_each(entries, env)?),
            Edit::Unset => pieces.clear(),
        }
    }
    if matches!(edits.last(), Some(Edit::Unset)) {
        return Ok(None);
    }
    let mut seen = HashSet::new();
    let entries = pieces.iter().flat_map(|piece| piece.split(':'));
    Ok(Some(entries.filter(|entry| !entry.is_empty() && seen.insert(*entry)).collect::<Vec<_>>().join(":")))
}

pub(crate) fn assign(env: &mut Environment, name: &str, value: Option<String>) -> Result<(), Error> {
    let Some(value) = value else {
        env.remove(name);
        return Ok(());
    };
    if value.contains('\0') || name.len() + value.len() + "=\0".len() > VARIABLE_LIMIT {
        return Err(Error::new(
            format!("the variable {} would hold a NUL or more than {VARIABLE_LIMIT} bytes", quote(name)),
            "load fewer views, or correct the image's env.json",
        ));
    }
    env.insert(name.into(), value);
    Ok(())
}

/// The bytes that expansion may still produce.
struct Budget(usize);

impl Budget {
    fn expand(&mut self, text: &str, env: &Environment) -> Result<String, Error> {
        let value = expand(text, &MARKS, self.0, |name| env.get(name)).ok_or_else(|| {
            Error::new(format!("the views expand to more than {EXPANSION_LIMIT} bytes"), "load fewer views")
        })?;
        self.0 -= value.len();
        Ok(value)
    }

    fn expand_each(&mut self, entries: &[String], env: &Environment) -> Result<String, Error> {
        Ok(entries.iter().map(|entry| self.expand(entry, env)).collect::<Result<Vec<_>, _>>()?.join(":"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn scalar(name: &str, value: Option<&str>) -> View {
        View { scalars: [(name.into(), value.map(Into::into))].into(), ..View::default() }
    }

    fn path(edit: fn(Vec<String>) -> Edit, entries: &str) -> View {
        let edits = vec![edit(entries.split(' ').map(Into::into).collect())];
        View { lists: [("PATH".into(), edits)].into(), ..View::default() }
    }

    fn path_after(views: &[View]) -> Result<Option<String>, Error> {
        let env = [("PATH", "/bin::/usr/bin"), ("HOME", "/h")].map(|(name, value)| (name.into(), value.into())).into();
        Ok(apply(&views.iter().collect::<Vec<_>>(), &env)?.remove("PATH"))
    }

    #[test]
    fn lists_keep_the_first_of_each_entry_and_no_empty_one() {
        let views = [path(Edit::Prepend, "/a /usr/bin"), path(Edit::Append, "/a ${@UNSET@} ${@HOME@}/z")];
        assert_eq!(path_after(&views).unwrap().unwrap(), "/a:/usr/bin:/bin:/h/z");
    }

    #[test]
    fn set_and_unset_drop_what_came_before() {
        let unset = || path(|_| Edit::Unset, "");
        assert_eq!(path_after(&[path(Edit::Set, "/a /b")]).unwrap().unwrap(), "/a:/b");
        assert_eq!(path_after(&[path(Edit::Append, "/a"), unset()]), Ok(None));
        assert_eq!(path_after(&[unset(), path(Edit::Append, "/a")]).unwrap().unwrap(), "/a");
    }

    #[test]
    fn the_last_scalar_wins() {
        assert_eq!(path_after(&[scalar("PATH", Some("/a")), scalar("PATH", None)]), Ok(None));
    }

    #[test]
    fn lists_see_new_scalars_and_scalars_see_old_ones() {
        let views = [path(Edit::Append, "${@HOME@}"), scalar("HOME", Some("/new")), scalar("PATH", Some("${@HOME@}"))];
        assert_eq!(path_after(&views).unwrap().unwrap(), "/h:/new");
    }

    #[test]
    fn what_execve_would_refuse_is_refused() {
        assert!(path_after(&[scalar("A", Some("\0"))]).is_err());
        assert!(path_after(&[scalar("A", Some(&"x".repeat(VARIABLE_LIMIT - 3)))]).is_ok());
        assert!(path_after(&[scalar("A", Some(&"x".repeat(VARIABLE_LIMIT - 2)))]).is_err());
    }

    #[test]
    fn expansion_is_bounded_across_entries() {
        let views = [scalar("A", Some(&"x".repeat(100_000))), path(Edit::Append, &"${@A@} ".repeat(100_000))];
        assert!(path_after(&views).unwrap_err().to_string().contains("expand to more than"));
    }
}
