//! Substitutes environment variables into text.

/// The marks on either side of a variable's name.
pub(crate) struct Marks {
    pub(crate) open: &'static str,
    pub(crate) close: &'static str,
}

pub(crate) fn is_variable_name(name: &str) -> bool {
    name.starts_with(|c: char| !c.is_ascii_digit()) && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

/// Returns `None` once the result passes `limit` bytes.
///
/// As in the CSCS tool, a reference that is unset, badly named or never closed stands for nothing.
pub(crate) fn expand<V: AsRef<str>>(
    text: &str,
    marks: &Marks,
    limit: usize,
    var: impl Fn(&str) -> Option<V>,
) -> Option<String> {
    let mut result = String::new();
    let mut rest = text;
    while !rest.is_empty() {
        let (literal, reference) = rest.split_once(marks.open).unwrap_or((rest, ""));
        let (name, after) = reference.split_once(marks.close).unwrap_or_default();
        result.push_str(literal);
        if is_variable_name(name)
            && let Some(value) = var(name)
        {
            result.push_str(value.as_ref());
        }
        if result.len() > limit {
            return None;
        }
        rest = after;
    }
    Some(result)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(text: &str) -> Option<String> {
        expand(text, &Marks { open: "<", close: ">" }, 8, |name| (name != "UNSET").then_some("<x>"))
    }

    #[test]
    fn values_are_not_expanded_again() {
        assert_eq!(run("a<A><B_1>b").unwrap(), "a<x><x>b");
    }

    #[test]
    fn bad_references_vanish() {
        assert_eq!(run("a<UNSET>b<1A>c<>d<A").unwrap(), "abcd");
    }

    #[test]
    fn growth_is_bounded() {
        assert_eq!(run("<A><A><A>"), None);
    }
}
