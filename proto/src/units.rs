//! Times, durations and sizes as people and Slurm write them.

use std::fmt;
use std::ops::Add;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

const SECOND: u64 = 1000;
const MINUTE: u64 = 60 * SECOND;
const HOUR: u64 = 60 * MINUTE;
const DAY: u64 = 24 * HOUR;

/// Milliseconds since 1970; RFC 3339 in JSON.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(pub u64);

impl Time {
    pub fn now() -> Self {
        Self(Span::from(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()).0)
    }

    /// Zero if `earlier` is not.
    pub fn since(self, earlier: Self) -> Span {
        Span(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Span> for Time {
    type Output = Self;

    fn add(self, span: Span) -> Self {
        Self(self.0.saturating_add(span.0))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let stamp = i64::try_from(self.0).ok().and_then(|ms| jiff::Timestamp::from_millisecond(ms).ok());
        fmt::Display::fmt(&stamp.unwrap_or(jiff::Timestamp::MAX), f)
    }
}

impl FromStr for Time {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let ms = text.parse::<jiff::Timestamp>().ok().and_then(|stamp| u64::try_from(stamp.as_millisecond()).ok());
        ms.map(Self).ok_or_else(|| format!("{text:.40?} is no time: write it as 2030-01-31T09:00:00Z"))
    }
}

/// A length of time, in milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Span(pub u64);

impl Span {
    pub const LONGEST: Self = Self(3650 * DAY);

    pub const fn seconds(count: u64) -> Self {
        Self(count * SECOND)
    }

    pub const fn minutes(count: u64) -> Self {
        Self(count * MINUTE)
    }

    pub fn duration(self) -> Duration {
        Duration::from_millis(self.0)
    }

    /// The two largest units, for reading at a glance: `3h 12m`.
    pub fn rounded(self) -> String {
        let ms = self.0.saturating_add(SECOND / 2);
        let (large, small) = match ms {
            DAY.. => ((DAY, "d"), (HOUR, "h")),
            HOUR.. => ((HOUR, "h"), (MINUTE, "m")),
            MINUTE.. => ((MINUTE, "m"), (SECOND, "s")),
            _ => return format!("{}s", ms / SECOND),
        };
        format!("{}{} {}{}", ms / large.0, large.1, ms % large.0 / small.0, small.1)
    }

    /// In the largest unit that divides it: `30 minutes`.
    pub fn in_words(self) -> String {
        let units = [(HOUR, "hour"), (MINUTE, "minute"), (SECOND, "second")];
        let (size, name) =
            units.into_iter().find(|(size, _)| self.0.is_multiple_of(*size)).unwrap_or((1, "millisecond"));
        format!("{} {name}{}", self.0 / size, if self.0 == size { "" } else { "s" })
    }

    fn bounded(ms: Option<u64>, text: &str, hint: &str) -> Result<Self, String> {
        match ms.map(Self) {
            Some(span) if span <= Self::LONGEST => Ok(span),
            Some(_) => Err(format!("{text:.40?} is longer than the limit of {}", Self::LONGEST)),
            None => Err(format!("{text:.40?} is no duration: write it as {hint}")),
        }
    }
}

impl From<Duration> for Span {
    fn from(duration: Duration) -> Self {
        Self(u64::try_from(duration.as_millis()).unwrap_or(u64::MAX))
    }
}

/// Splits `1.5h30m` into `1.5`, `h` and `30m`.
fn split_quantity(text: &str) -> (&str, &str, &str) {
    let (number, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let rest = rest.trim_start();
    let (unit, rest) = rest.split_at(rest.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(rest.len()));
    (number, unit, rest.trim_start())
}

/// A decimal number times `unit`, rounded down.
fn scale(number: &str, unit: u64) -> Option<u64> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let scaled = digits.checked_mul(unit.into())? / 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    Some(u64::try_from(scaled).unwrap_or(u64::MAX))
}

fn parse_with_units(text: &str) -> Option<u64> {
    let (mut rest, mut total) = (text, 0u64);
    loop {
        let (number, unit, after) = split_quantity(rest);
        let unit = match unit.to_ascii_lowercase().as_str() {
            "ms" => 1,
            "s" | "sec" | "secs" | "second" | "seconds" => SECOND,
            "m" | "min" | "mins" | "minute" | "minutes" => MINUTE,
            "h" | "hr" | "hrs" | "hour" | "hours" => HOUR,
            "d" | "day" | "days" => DAY,
            _ => return None,
        };
        total = total.saturating_add(scale(number, unit)?);
        if after.is_empty() {
            return Some(total);
        }
        rest = after;
    }
}

fn parse_as_slurm(text: &str) -> Option<u64> {
    let fields: Vec<&str> = text.split(['-', ':']).collect();
    let has_days = text.as_bytes().get(fields[0].len()) == Some(&b'-');
    let units: &[u64] = match (has_days, fields.len()) {
        _ if text.matches('-').count() > usize::from(has_days) => return None,
        (true, ..=4) => &[DAY, HOUR, MINUTE, SECOND],
        (false, ..=2) => &[MINUTE, SECOND],
        (false, 3) => &[HOUR, MINUTE, SECOND],
        _ => return None,
    };
    fields.iter().zip(units).try_fold(0u64, |total, (field, &unit)| {
        field.bytes().all(|byte| byte.is_ascii_digit()).then_some(total.saturating_add(scale(field, unit)?))
    })
}

impl FromStr for Span {
    type Err = String;

    /// A bare number is refused: it is minutes to Slurm and seconds to most others.
    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let ms = match text {
            "0" => Some(0),
            _ if text.contains([':', '-']) => parse_as_slurm(text),
            _ => parse_with_units(text),
        };
        Self::bounded(ms, text, "90s, 30m, 4h or 1h30m")
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut left = self.0;
        for (size, name) in [(DAY, "d"), (HOUR, "h"), (MINUTE, "m"), (SECOND, "s"), (1, "ms")] {
            if left >= size {
                write!(f, "{}{name}", left / size)?;
                left %= size;
            }
        }
        if self.0 == 0 { f.write_str("0s") } else { Ok(()) }
    }
}

/// A session's time limit. Unbounded sorts last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Walltime {
    Bounded(Span),
    Unbounded,
}

impl Walltime {
    pub fn span(self) -> Option<Span> {
        match self {
            Self::Bounded(span) => Some(span),
            Self::Unbounded => None,
        }
    }
}

impl FromStr for Walltime {
    type Err = String;

    /// As in Slurm, a bare number is minutes, and a bare 0 is no limit.
    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if ["unbounded", "unlimited", "infinite", "0"].iter().any(|word| word.eq_ignore_ascii_case(text)) {
            return Ok(Self::Unbounded);
        }
        let ms = parse_as_slurm(text).or_else(|| parse_with_units(text));
        match Span::bounded(ms, text, "90s, 4h, 1h30m, 1-12:00:00 or unbounded")? {
            Span(0) => Err(format!("{text:.40?} leaves no time: for no limit, write unbounded")),
            span => Ok(Self::Bounded(span)),
        }
    }
}

impl fmt::Display for Walltime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bounded(span) => span.fmt(f),
            Self::Unbounded => f.write_str("unbounded"),
        }
    }
}

/// A size in bytes. As in Slurm, units are powers of 1024 and a bare number is MiB.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ByteSize(pub u64);

const SIZE_UNITS: [(u64, &str); 5] = [(1 << 40, "T"), (1 << 30, "G"), (1 << 20, "M"), (1 << 10, "K"), (1, "B")];

impl ByteSize {
    /// To one decimal place: `23.5G`.
    pub fn rounded(self) -> String {
        let (size, name) = SIZE_UNITS.into_iter().find(|(size, _)| self.0 >= *size).unwrap_or((1, "B"));
        match self.0 % size * 10 / size {
            0 => format!("{}{name}", self.0 / size),
            tenths => format!("{}.{tenths}{name}", self.0 / size),
        }
    }
}

impl FromStr for ByteSize {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (number, unit, rest) = split_quantity(text.trim());
        let unit = if unit.is_empty() { "M".into() } else { unit.to_ascii_uppercase() };
        let spelled = |name| unit.strip_prefix(name).is_some_and(|tail| ["", "B", "I", "IB"].contains(&tail));
        let size = SIZE_UNITS.into_iter().find(|(_, name)| rest.is_empty() && spelled(*name));
        let bytes = size.and_then(|(size, _)| scale(number, size)).filter(|&bytes| bytes <= 1 << 60);
        bytes.map(Self).ok_or_else(|| format!("{text:.40?} is no size: write it as 512M or 4G"))
    }
}

impl fmt::Display for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (size, name) = SIZE_UNITS.into_iter().find(|(size, _)| self.0.is_multiple_of(*size)).unwrap_or((1, "B"));
        write!(f, "{}{name}", self.0 / size)
    }
}

/// A range of ports, with both ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ports {
    pub first: u16,
    pub last: u16,
}

impl FromStr for Ports {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first @ 1024..), Ok(last)) if first <= last => Ok(Self { first, last }),
            _ => Err(format!("{text:.40?} is no range of ports from 1024 up: write it as 18000-18999")),
        }
    }
}

impl fmt::Display for Ports {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.first, self.last)
    }
}

macro_rules! as_text {
    ($($unit:ident),*) => {$(
        impl Serialize for $unit {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $unit {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                crate::document::scalar(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    )*};
}
as_text!(Time, Span, Walltime, ByteSize, Ports);
crate::text_schema!(Time, |schema| schema
    .format(Some(openapi::SchemaFormat::KnownFormat(openapi::KnownFormat::DateTime))));
crate::text_schema!(Span, |schema| schema.examples(["90s", "7d"]));
crate::text_schema!(Walltime, |schema| schema.examples(["4h", "1-12:00:00", "unbounded"]));
crate::text_schema!(ByteSize, |schema| schema.examples(["512M", "4G"]));

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn walltimes_read_as_slurm_and_people_mean_them() {
        for (text, seconds) in [
            ("30", 1800),
            ("2:30", 150),
            ("01:02:03", 3723),
            ("1-12", 129_600),
            ("1-0:30", 88_200),
            ("1-12:00:00", 129_600),
            ("90s", 90),
            (" 4H ", 14_400),
            ("1h 30min", 5400),
            ("1.5h", 5400),
        ] {
            assert_eq!(text.parse(), Ok(Walltime::Bounded(Span::seconds(seconds))), "{text}");
        }
        assert_eq!("UNLIMITED".parse(), Ok(Walltime::Unbounded));
        for text in ["", "h", "-5", "4x", "1:2:3:4", "1:2-3", "1-2-3", "0s", "1h30", "99999d", "1..2h", "1.5"] {
            assert!(text.parse::<Walltime>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_timeout_needs_its_unit() {
        assert!("30".parse::<Span>().unwrap_err().contains("90s"));
        assert_eq!("250ms".parse(), Ok(Span(250)));
    }

    #[test]
    fn sizes_read_as_slurm_means_them() {
        for (text, bytes) in [("100", 100 << 20), ("4g", 4 << 30), ("1.5 GiB", 3 << 29), ("64KB", 64 << 10), ("7B", 7)]
        {
            assert_eq!(text.parse(), Ok(ByteSize(bytes)), "{text}");
        }
        assert!("4Q".parse::<ByteSize>().is_err());
    }

    #[test]
    fn rounding_reads_well() {
        assert_eq!(Span::seconds(3 * 3600 + 12 * 60 + 9).rounded(), "3h 12m");
        assert_eq!(Span::minutes(30).in_words(), "30 minutes");
        assert_eq!(Span::minutes(1).in_words(), "1 minute");
        assert_eq!(ByteSize(3 << 29).rounded(), "1.5G");
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn what_is_written_reads_back(value in 0..=Span::LONGEST.0) {
            prop_assert_eq!(Span(value).to_string().parse(), Ok(Span(value)));
            prop_assert_eq!(ByteSize(value).to_string().parse(), Ok(ByteSize(value)));
            prop_assert_eq!(Time(value).to_string().parse(), Ok(Time(value)));
        }

        #[test]
        fn any_text_is_refused_or_within_the_limit(text in "[0-9:.dhmsé -]{0,45}") {
            if let Ok(Walltime::Bounded(span)) = text.parse() {
                prop_assert!(span > Span(0) && span <= Span::LONGEST);
            }
        }
    }
}
