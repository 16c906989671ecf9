//! Sizes and durations as people type them.

use std::time::Duration;

/// A value, or none at all.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct OrNone<T>(pub Option<T>);

fn or_none<T>(text: &str, parse: fn(&str) -> Result<T, String>) -> Result<OrNone<T>, String> {
    let words = ["none", "off", "never", "unlimited"];
    let is_none = words.iter().any(|word| text.trim().eq_ignore_ascii_case(word));
    Ok(OrNone(if is_none { None } else { Some(parse(text).map_err(|why| why + ", or none")?) }))
}

/// A cache's limit.
pub fn memory(text: &str) -> Result<OrNone<usize>, String> {
    match or_none(text, size)? {
        OrNone(Some(bytes)) if bytes < 1 << 20 => {
            Err(format!("{bytes} bytes is less than the least, 1MiB"))
        }
        limit => Ok(limit),
    }
}

pub fn duration_or_none(text: &str) -> Result<OrNone<Duration>, String> {
    or_none(text, duration)
}

pub fn port_or_none(text: &str) -> Result<OrNone<u16>, String> {
    or_none(text, |text| text.trim().parse().map_err(|_| "expected a port up to 65535".into()))
}

/// A bare number is bytes. `kB` is 1000, and `KiB` 1024.
pub fn size(text: &str) -> Result<usize, String> {
    let bytes = parse_size::parse_size(spaced(text).trim()).ok().and_then(|n| n.try_into().ok());
    bytes
        .filter(|&bytes| bytes > 0)
        .ok_or_else(|| "expected a size above zero, such as 512MiB or 2GB".into())
}

/// At least a millisecond. A bare number is seconds.
pub fn duration(text: &str) -> Result<Duration, String> {
    let duration = any_duration(text).filter(|duration| duration.as_millis() > 0);
    duration.ok_or_else(|| "expected a duration of at least 1ms, such as 30s, 10m or 1h30m".into())
}

/// Go's durations, and also spaces, capitals, days, weeks and units in words.
pub fn any_duration(text: &str) -> Option<Duration> {
    let text = spaced(text).to_lowercase();
    let whole = text.trim().trim_start_matches('+');
    let is_number = |c: char| c.is_ascii_digit() || c == '.';
    let (mut rest, mut nanos) = (whole, 0_u128);
    loop {
        let (number, after) = rest.split_at(rest.find(|c| !is_number(c)).unwrap_or(rest.len()));
        let (unit, after) = after.split_at(after.find(is_number).unwrap_or(after.len()));
        let unit = if number == whole { "s" } else { unit.trim() };
        nanos = nanos.checked_add(scale(number, unit_nanos(unit)?)?)?;
        rest = after;
        if rest.is_empty() {
            let seconds = (nanos / 1_000_000_000).try_into().ok()?;
            return Some(Duration::new(seconds, (nanos % 1_000_000_000) as u32));
        }
    }
}

fn unit_nanos(unit: &str) -> Option<u128> {
    const SECOND: u128 = 1_000_000_000;
    Some(match unit {
        "ns" => 1,
        "us" | "µs" | "μs" => 1000,
        "ms" | "msec" | "millisecond" | "milliseconds" => 1_000_000,
        "s" | "sec" | "secs" | "second" | "seconds" => SECOND,
        "m" | "min" | "mins" | "minute" | "minutes" => 60 * SECOND,
        "h" | "hr" | "hrs" | "hour" | "hours" => 3600 * SECOND,
        "d" | "day" | "days" => 86_400 * SECOND,
        "w" | "week" | "weeks" => 604_800 * SECOND,
        _ => return None,
    })
}

/// In integers, so that 0.3s is exactly 300ms.
fn scale(number: &str, unit: u128) -> Option<u128> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    Some(digits.checked_mul(unit)? / 10_u128.checked_pow(fraction.len().try_into().ok()?)?)
}

/// Pasted text brings no-break spaces with it.
fn spaced(text: &str) -> String {
    text.replace(char::is_whitespace, " ")
}

pub fn show_size(bytes: usize) -> String {
    let units = [(30, "GiB"), (20, "MiB"), (10, "KiB")];
    let unit = units.into_iter().find(|&(shift, _)| bytes.trailing_zeros() >= shift);
    unit.map_or(format!("{bytes}B"), |(shift, name)| format!("{}{name}", bytes >> shift))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::{OrNone, duration, duration_or_none, size};

    #[test]
    fn durations_are_read_as_people_and_go_write_them() {
        let ten_minutes = [
            "10m",
            "10m0s",
            "600",
            " 10 Minutes\r\n",
            "10\u{a0}min",
            "9m 60s",
            "10M",
            "600000000µs",
        ];
        for text in ten_minutes {
            assert_eq!(duration(text), Ok(Duration::from_secs(600)), "{text:?}");
        }
        assert_eq!(duration(".3s"), Ok(Duration::from_millis(300)));
        assert_eq!(duration_or_none("None"), Ok(OrNone(None)));
        let huge = "9".repeat(30) + "h";
        for text in
            ["", "0", "0s", "-5s", "m", "1h30", "1,5s", "1.2.3s", "5 months", "1e3", "10us", &huge]
        {
            assert!(duration(text).is_err(), "{text:?}");
        }
    }

    #[test]
    fn sizes_are_read_as_people_write_them() {
        for text in ["1GiB", "1 gib", "1Gi", "1024MiB", "1073741824", " 1\u{a0}GiB\r"] {
            assert_eq!(size(text), Ok(1 << 30), "{text:?}");
        }
        assert_eq!(size("1.5GB"), Ok(1_500_000_000));
        for text in ["", "0", "-1", "GiB", "1,5GB", "1 gallon", "99999999999GiB"] {
            assert!(size(text).is_err(), "{text:?}");
        }
    }
}
