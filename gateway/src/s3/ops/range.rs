//! The `Range` and `x-amz-copy-source-range` headers.

use std::ops::Range;

use crate::s3::{Code, S3Error, S3Result};

/// The bytes that a header asks of an object. As on AWS, one that is malformed or has several ranges asks for nothing
/// special, and the whole object is sent.
pub(super) fn requested(header: &str, size: u64) -> S3Result<Option<Range<u64>>> {
    let range = match bounds(header) {
        Some((Some(first), Some(last))) if first <= last => first..size.min(last.saturating_add(1)),
        Some((Some(first), None)) => first..size,
        Some((None, Some(length))) => size.saturating_sub(length)..size,
        _ => return Ok(None),
    };
    if range.is_empty() {
        return Err(unsatisfiable(header, size).with_header("content-range", format!("bytes */{size}")));
    }
    Ok(Some(range))
}

/// The range of a copy has both its ends, and lies inside the source.
pub(super) fn of_copy(header: &str, size: u64) -> S3Result<Range<u64>> {
    match bounds(header) {
        Some((Some(first), Some(last))) if first <= last && last < size => Ok(first..last + 1),
        Some((Some(first), Some(last))) if first <= last => Err(unsatisfiable(header, size)),
        _ => Err(Code::InvalidArgument.because("x-amz-copy-source-range must have the form bytes=first-last.")),
    }
}

fn unsatisfiable(header: &str, size: u64) -> S3Error {
    S3Error::from(Code::InvalidRange).with_detail("RangeRequested", header).with_detail("ActualObjectSize", size)
}

fn bounds(header: &str) -> Option<(Option<u64>, Option<u64>)> {
    let (unit, range) = header.split_once('=')?;
    let (first, last) = range.trim().split_once('-').filter(|_| unit.eq_ignore_ascii_case("bytes"))?;
    // A number too large to hold is past the end of any object.
    let number = |digits: &str| match digits {
        "" => Some(None),
        _ => digits.bytes().all(|byte| byte.is_ascii_digit()).then(|| Some(digits.parse().unwrap_or(u64::MAX))),
    };
    number(first).zip(number(last))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_cut_to_the_object_refused_or_ignored() {
        let of_ten = |header| requested(header, 10).map_err(|error| error.code);
        for (header, range) in [
            ("bytes=0-0", 0..1),
            ("bytes=2-5", 2..6),
            ("bytes=9-", 9..10),
            ("bytes=-3", 7..10),
            ("bytes=-30", 0..10),
            ("bytes=4-99999999999999999999999", 4..10),
        ] {
            assert_eq!(of_ten(header), Ok(Some(range)), "{header}");
        }
        for header in ["bytes=10-", "bytes=10-20", "bytes=-0", "bytes=99999999999999999999999-"] {
            assert_eq!(of_ten(header), Err(Code::InvalidRange), "{header}");
        }
        for header in ["", "0-1", "bytes=-", "bytes=5-2", "bytes=+1-2", "bytes=0-1,3-4", "lines=0-1"] {
            assert_eq!(of_ten(header), Ok(None), "{header}");
        }
    }
}
