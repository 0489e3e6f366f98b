//! Expands Slurm's host lists, such as `gpu[001-004,007],login1`.

/// Most names that one list may stand for.
const LIMIT: usize = 100_000;
const LONGEST_NAME: usize = 64;

pub fn expand(list: &str) -> Result<Vec<String>, String> {
    let fail = |why: &str| format!("{list:.60?} is no host list: {why}");
    let mut inside = false;
    let items = list.split(|c| {
        inside = (inside || c == '[') && c != ']';
        c == ',' && !inside
    });
    let mut names = Vec::new();
    for item in items {
        names.extend(expand_item(item.trim(), LIMIT - names.len()).map_err(fail)?);
    }
    names.iter().try_for_each(|name| crate::ids::check_name("node", name))?;
    Ok(names)
}

fn expand_item(mut rest: &str, room: usize) -> Result<Vec<String>, &'static str> {
    const TOO_MANY: &str = "it stands for more than 100,000 names";
    let mut names = vec![String::new()];
    while let Some((stem, tail)) = rest.split_once('[') {
        let (ranges, after) = tail.split_once(']').ok_or("a `[` is not closed")?;
        let mut longer = Vec::new();
        for name in &names {
            for range in ranges.split(',').map(str::trim) {
                let (first, last) = range.split_once('-').unwrap_or((range, range));
                let (Ok(from), Ok(to)) = (first.parse::<usize>(), last.parse::<usize>()) else {
                    return Err("ranges are written as [01-04,07]");
                };
                if to.checked_sub(from).ok_or("a range runs backwards")? >= room - longer.len() {
                    return Err(TOO_MANY);
                }
                if name.len() + stem.len() + first.len() > LONGEST_NAME {
                    return Err("a name is longer than 64 characters");
                }
                longer.extend((from..=to).map(|number| format!("{name}{stem}{number:0width$}", width = first.len())));
            }
        }
        (names, rest) = (longer, after);
    }
    if names.len() > room {
        return Err(TOO_MANY);
    }
    Ok(names.into_iter().map(|name| format!("{name}{rest:.65}")).collect())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn ranges_keep_their_padding() {
        assert_eq!(expand("gpu[008-010,12], login").unwrap(), ["gpu008", "gpu009", "gpu010", "gpu12", "login"]);
        assert_eq!(expand("r[1-2]n[9-10]x").unwrap(), ["r1n9x", "r1n10x", "r2n9x", "r2n10x"]);
    }

    #[test]
    fn bad_lists_say_why() {
        for (list, why) in
            [("n[1", "closed"), ("n[4-2]", "backwards"), ("n[0-999][0-999]", "100,000"), ("a,,b", "name")]
        {
            assert!(expand(list).unwrap_err().contains(why), "{list}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_bracket_or_comma_gets_into_a_name(list in "[n0-2,\\[\\]é-]{0,14}") {
            for name in expand(&list).unwrap_or_default() {
                prop_assert!(!name.is_empty() && !name.contains(['[', ']', ',']));
            }
        }
    }
}
