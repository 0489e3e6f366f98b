//! A host list stands for a bounded number of valid names, and those names, joined, stand for themselves.
#![no_main]

use berth_proto::{hostlist, ids};

libfuzzer_sys::fuzz_target!(|text: &str| {
    match hostlist::expand(text) {
        Ok(names) => {
            assert!((1..=100_000).contains(&names.len()));
            let some = &names[names.len().saturating_sub(20)..];
            some.iter().for_each(|name| ids::check_name("node", name).unwrap());
            assert_eq!(hostlist::expand(&some.join(",")).unwrap(), some);
        }
        Err(why) => assert!(!why.contains(char::is_control), "{why:?}"),
    }
});
