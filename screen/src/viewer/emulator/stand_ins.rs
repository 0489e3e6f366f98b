//! Gives avt one character for each cell whose content it could not otherwise hold.
//!
//! It would give a combining mark a cell of its own, and cannot tell a printed space from an erased cell.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use unicode_width::UnicodeWidthChar;

/// DEL is never printed, so it is free.
const SPACE: char = '\x7f';
/// Private use, one cell wide; then unassigned, two cells wide.
const CODES: [RangeInclusive<char>; 2] = ['\u{100000}'..='\u{10fffd}', '\u{3c000}'..='\u{3fffd}'];
const MAX_CLUSTER_BYTES: usize = 32;

#[derive(Default)]
pub(super) struct StandIns {
    codes: HashMap<String, char>,
    /// What each of `CODES` stands for.
    clusters: [Vec<String>; 2],
}

impl StandIns {
    pub(super) fn encode(&mut self, text: &str) -> String {
        let mut encoded = String::with_capacity(text.len());
        let mut rest = text.trim_start_matches(combines);
        while let Some(base) = rest.chars().next() {
            let next = rest[base.len_utf8()..].trim_start_matches(combines);
            let cluster = &rest[..rest.len() - next.len()];
            encoded.push(match base {
                _ if cluster.len() > base.len_utf8() || position(base).is_some() => self.code(base, cluster),
                ' ' => SPACE,
                _ => base,
            });
            rest = next;
        }
        encoded
    }

    pub(super) fn decode(&self, code: char, out: &mut String) {
        match position(code).and_then(|(range, index)| self.clusters[range].get(index)) {
            Some(cluster) => out.push_str(cluster),
            None => out.push(if code == SPACE { ' ' } else { code }),
        }
    }

    fn code(&mut self, base: char, cluster: &str) -> char {
        let cluster = &cluster[..cluster.floor_char_boundary(MAX_CLUSTER_BYTES)];
        if let Some(&code) = self.codes.get(cluster) {
            return code;
        }
        let range = usize::from(base.width() == Some(2));
        let Some(code) = CODES[range].clone().nth(self.clusters[range].len()) else {
            return if position(base).is_some() { char::REPLACEMENT_CHARACTER } else { base };
        };
        self.clusters[range].push(cluster.to_owned());
        self.codes.insert(cluster.to_owned(), code);
        code
    }
}

fn combines(ch: char) -> bool {
    ch >= '\u{300}' && ch.width() == Some(0)
}

fn position(code: char) -> Option<(usize, usize)> {
    let range = CODES.iter().position(|range| range.contains(&code))?;
    Some((range, code as usize - *CODES[range].start() as usize))
}
