//! Words every failure as one line that is safe to print on a terminal.

/// Why a uenv cannot be used, and what to do next.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}; {advice}")]
pub struct Error {
    cause: String,
    advice: &'static str,
}

/// The most items that a message lists.
pub(crate) const LISTED: usize = 20;

const EXCERPT_CHARS: usize = 200;

impl Error {
    /// Escapes `cause` here, once for all callers, since it quotes users, images and databases.
    pub(crate) fn new(cause: impl AsRef<str>, advice: &'static str) -> Self {
        let mut line = String::new();
        for c in cause.as_ref().chars() {
            match c {
                '\'' | '"' | '\\' => line.push(c),
                _ => line.extend(c.escape_debug()),
            }
        }
        Self { cause: line, advice }
    }
}

pub(crate) fn quote(text: impl ToString) -> String {
    format!("'{}'", excerpt(&text.to_string()))
}

pub(crate) fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    let mut items = items.into_iter();
    let shown: Vec<_> = items.by_ref().take(LISTED).map(|item| excerpt(&item.to_string())).collect();
    shown.join(", ") + if items.next().is_some() { " and more" } else { "" }
}

pub(crate) fn excerpt(text: &str) -> String {
    let mut chars = text.chars();
    let start: String = chars.by_ref().take(EXCERPT_CHARS).collect();
    start + if chars.next().is_some() { "..." } else { "" }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn foreign_text_cannot_break_the_line_or_drive_the_terminal() {
        assert_eq!(Error::new(quote("é\n\x1b[2J"), "retry").to_string(), r"'é\n\u{1b}[2J'; retry");
    }

    #[test]
    fn long_texts_and_lists_are_cut() {
        assert_eq!(quote("é".repeat(999)), format!("'{}...'", "é".repeat(EXCERPT_CHARS)));
        assert!(list(1..=LISTED).ends_with("19, 20"));
        assert!(list(1..).ends_with("19, 20 and more"));
    }
}
