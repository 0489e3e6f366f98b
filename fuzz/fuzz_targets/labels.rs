//! Whatever `--uenv` is given, a label reads back as it is printed, and a refusal is one line.
#![no_main]

use berth_uenv::{Source, parse_list};

libfuzzer_sys::fuzz_target!(|text: &str| {
    match parse_list(text) {
        Ok(descriptions) => {
            for description in descriptions {
                assert!(description.mount.is_none_or(|mount| mount.is_absolute()));
                if let Source::Label(label) = &description.source {
                    assert_eq!(parse_list(&label.to_string()).unwrap()[0].source, description.source);
                }
            }
        }
        Err(why) => assert!(!why.to_string().contains(char::is_control), "{:?}", why.to_string()),
    }
});
