//! Sizes, rates and durations as people type and read them.

use std::time::Duration;

const PREFIXES: [(&str, &str, &str); 5] =
    [("k", "kilo", "kibi"), ("m", "mega", "mebi"), ("g", "giga", "gibi"), ("t", "tera", "tebi"), ("p", "peta", "pebi")];
const NANOS: u128 = 1_000_000_000;

#[derive(Debug, thiserror::Error)]
#[error("{text:?}: {reason}")]
pub struct UnitError {
    text: String,
    reason: String,
}

fn about<T>(text: &str, result: Result<T, String>) -> Result<T, UnitError> {
    result.map_err(|reason| UnitError { text: text.to_owned(), reason })
}

/// Bytes, from `500GB`, `1.5 TiB` or `4096`.
pub fn parse_size(text: &str) -> Result<u64, UnitError> {
    about(text, size(text))
}

/// Bytes a second, from `400 MB/s`.
pub fn parse_rate(text: &str) -> Result<u64, UnitError> {
    let suffixes = ["/s", "/S", "/ s", "/sec", "/second", "per second", "ps"];
    let amount = suffixes.iter().find_map(|suffix| text.trim().strip_suffix(suffix));
    let rate = amount.ok_or_else(|| "a rate needs a unit such as MB/s".to_owned()).and_then(|amount| {
        if amount.trim_end().ends_with("mb") && text.trim().ends_with("ps") {
            return Err("it is ambiguous between bits and bytes; write MB/s".to_owned());
        }
        size(amount)
    });
    about(text, rate.and_then(|rate| if rate == 0 { Err("a rate must be above zero".to_owned()) } else { Ok(rate) }))
}

/// From `90s`, `2 hours` or `1h 30m`.
pub fn parse_duration(text: &str) -> Result<Duration, UnitError> {
    about(text, duration(text))
}

fn size(text: &str) -> Result<u64, String> {
    let (number, unit) = Number::split(text, "500 GB")?;
    number.times(bytes_in(unit.trim())?).and_then(|bytes| u64::try_from(bytes).ok()).ok_or_else(too_large)
}

fn bytes_in(unit: &str) -> Result<u128, String> {
    let lower = unit.to_lowercase();
    let word = lower.strip_suffix("bytes").or(lower.strip_suffix("byte"));
    if matches!(lower.as_str(), "" | "b") || word == Some("") {
        return Ok(1);
    }
    for (power, (letter, decimal, binary)) in (1..).zip(PREFIXES) {
        let capital = letter.to_uppercase();
        let choices = format!("write {capital}B for powers of 1000 or {capital}iB for powers of 1024");
        if unit == format!("{capital}b") {
            return Err(format!("{unit} is ambiguous between bits and bytes; {choices}"));
        }
        match lower.strip_prefix(letter) {
            Some("") => return Err(format!("{unit} is ambiguous; {choices}")),
            Some("b" | "byte" | "bytes") => return Ok(1000u128.pow(power)),
            Some("i" | "ib") => return Ok(1024u128.pow(power)),
            _ if word == Some(decimal) => return Ok(1000u128.pow(power)),
            _ if word == Some(binary) => return Ok(1024u128.pow(power)),
            _ => {}
        }
    }
    Err(format!("{unit:?} is not a unit of size; use B, KB, MB, GB, TB, PB, or KiB, MiB, GiB, TiB, PiB"))
}

fn duration(text: &str) -> Result<Duration, String> {
    let mut rest = text.trim();
    if rest == "0" {
        return Ok(Duration::ZERO);
    }
    let mut nanos = 0u128;
    loop {
        let (number, after) = Number::split(rest, "90s or 2 hours")?;
        let after = after.trim_start();
        let (unit, after) = after.split_at(after.find(|c: char| !c.is_alphabetic()).unwrap_or(after.len()));
        nanos = number.times(nanos_in(unit)?).and_then(|part| part.checked_add(nanos)).ok_or_else(too_large)?;
        rest = after.trim_start_matches(',').trim_start();
        if rest.is_empty() {
            return u64::try_from(nanos).map(Duration::from_nanos).map_err(|_| too_large());
        }
        rest = rest.strip_prefix("and ").unwrap_or(rest);
    }
}

fn nanos_in(unit: &str) -> Result<u128, String> {
    if unit == "M" {
        return Err("M is ambiguous between minutes and months; write min or days".to_owned());
    }
    Ok(match unit.to_lowercase().as_str() {
        "ms" | "msec" | "millisecond" | "milliseconds" => NANOS / 1000,
        "s" | "sec" | "secs" | "second" | "seconds" => NANOS,
        "m" | "min" | "mins" | "minute" | "minutes" => 60 * NANOS,
        "h" | "hr" | "hrs" | "hour" | "hours" => 3600 * NANOS,
        "d" | "day" | "days" => 86_400 * NANOS,
        "w" | "wk" | "week" | "weeks" => 7 * 86_400 * NANOS,
        "mo" | "month" | "months" | "y" | "yr" | "year" | "years" => {
            return Err("months and years are ambiguous, since their length varies; write days".to_owned());
        }
        "" => return Err("a number without a unit is ambiguous; add s, min, hours or days".to_owned()),
        _ => return Err(format!("{unit:?} is not a unit of time; use ms, s, min, hours, days or weeks")),
    })
}

fn too_large() -> String {
    "it is too large".to_owned()
}

/// A decimal held exactly, since a float would round large sizes.
struct Number {
    digits: u128,
    scale: u128,
}

impl Number {
    fn split<'a>(text: &'a str, example: &str) -> Result<(Self, &'a str), String> {
        let text = text.trim();
        let end = text.find(|c: char| !c.is_ascii_digit() && !"._,".contains(c)).unwrap_or(text.len());
        let (number, rest) = text.split_at(end);
        if number.contains(',') {
            return Err("a comma is ambiguous; write decimals with a point, and thousands with no mark".to_owned());
        }
        let number = number.replace('_', "");
        let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
        if fraction.len() == 3 && (1..=3).contains(&whole.len()) && !whole.starts_with('0') && fraction.ends_with("00")
        {
            return Err(format!("{number} is ambiguous; write {whole}{fraction} or {whole}.{}", &fraction[..1]));
        }
        let digits = format!("{whole}{fraction}").parse().ok();
        let scale = u32::try_from(fraction.len()).ok().and_then(|places| 10u128.checked_pow(places));
        let number = digits.zip(scale).map(|(digits, scale)| (Self { digits, scale }, rest));
        number.ok_or_else(|| format!("it must be a number, zero or more, and a unit, as in {example}"))
    }

    fn times(&self, unit: u128) -> Option<u128> {
        Some(self.digits.checked_mul(unit)? / self.scale)
    }
}

/// As in `1.5 GiB`.
pub fn format_size(bytes: u64) -> String {
    let mut amount = bytes as f64;
    let mut unit = "B";
    for larger in ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"] {
        if amount < 1023.95 {
            break;
        }
        (amount, unit) = (amount / 1024.0, larger);
    }
    format!("{} {unit}", format!("{amount:.1}").trim_end_matches(".0"))
}

/// The two largest units, as in `2 h 5 min`.
pub fn format_duration(duration: Duration) -> String {
    let seconds = duration.as_secs();
    let parts = [(seconds / 86_400, "d"), (seconds / 3600 % 24, "h"), (seconds / 60 % 60, "min"), (seconds % 60, "s")];
    let shown = parts.iter().skip_while(|(count, _)| *count == 0).take(2).filter(|(count, _)| *count > 0);
    let text = shown.map(|(count, unit)| format!("{count} {unit}")).collect::<Vec<_>>().join(" ");
    if text.is_empty() { "0 s".to_owned() } else { text }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn sizes_are_read_as_people_type_them() {
        let gb = 1_000_000_000;
        for text in ["500GB", "500 gb", " 500\u{a0}GB ", "0.5 TB", ".5tb", "500 gigabytes", "500_000 MB"] {
            assert_eq!(parse_size(text).unwrap(), 500 * gb, "{text}");
        }
        for (text, bytes) in [("1.5 TiB", 3 << 39), ("4Ki", 4096), ("4096", 4096), ("0 B", 0), ("1.125 kB", 1125)] {
            assert_eq!(parse_size(text).unwrap(), bytes, "{text}");
        }
        assert_eq!(parse_rate("400 MB/s").unwrap(), 400_000_000);
    }

    #[test]
    fn durations_are_read_as_people_type_them() {
        for text in ["90s", "1.5m", "1 min 30 s", "1m30s", "1 Minute, and 30 Seconds", "90000ms"] {
            assert_eq!(parse_duration(text).unwrap(), Duration::from_secs(90), "{text}");
        }
        assert_eq!(parse_duration("2 hours").unwrap(), Duration::from_secs(7200));
        assert_eq!(parse_duration("0").unwrap(), Duration::ZERO);
    }

    #[test]
    fn ambiguous_amounts_are_refused_by_name() {
        let sizes = ["500G", "500 Gb", "1,500 GB", "1.500 GB"].map(|text| (text, parse_size(text).unwrap_err()));
        let times = ["90", "1M", "2 months", "1h30"].map(|text| (text, parse_duration(text).unwrap_err()));
        let rates = ["400 Mbps", "400 mbps"].map(|text| (text, parse_rate(text).unwrap_err()));
        for (text, error) in sizes.into_iter().chain(times).chain(rates) {
            let message = error.to_string();
            assert!(message.contains(text) && message.contains("ambiguous"), "{message}");
        }
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", "GB", "-1 GB", "1.2.3 GB", "1 GB 2", "20000 PB", "1e3"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
        for text in ["", "-1s", "1:30", "1 fortnight", "999999 weeks"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
        assert!(parse_rate("0 MB/s").is_err() && parse_rate("400 MB").is_err());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn what_is_shown_reads_back_nearly_the_same(bytes in 0u64..1 << 59, shift in 0..59, seconds in 0u64..3600) {
            let bytes = bytes >> shift;
            prop_assert!(parse_size(&format_size(bytes)).unwrap().abs_diff(bytes) <= bytes / 19);
            let duration = Duration::from_secs(seconds);
            prop_assert_eq!(parse_duration(&format_duration(duration)).unwrap(), duration);
        }
    }
}
