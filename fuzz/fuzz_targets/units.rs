//! A duration, walltime, size, time or range of ports reads back as it is printed, and a refusal is one line.
#![no_main]

use std::fmt::{Debug, Display};
use std::str::FromStr;

use berth_proto::units::{ByteSize, Ports, Span, Time, Walltime};

fn check<T: FromStr<Err = String> + Display + Debug + PartialEq>(text: &str) -> Option<T> {
    let value = text.parse::<T>().inspect_err(|why| assert!(!why.contains(char::is_control), "{why:?}")).ok()?;
    assert_eq!(value.to_string().parse().as_ref(), Ok(&value));
    Some(value)
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    check::<Span>(text).map(|span| (span.rounded(), span.in_words()));
    check::<ByteSize>(text).map(ByteSize::rounded);
    check::<Walltime>(text);
    check::<Time>(text);
    check::<Ports>(text);
});
