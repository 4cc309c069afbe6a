use std::fmt;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

const WRITTEN_BYTES: usize = 30;

/// A moment in UTC, kept as its decimal digits: an index has five for each file, and most are only ever copied.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time {
    /// `yyyymmdd`
    date: u32,
    /// `hhmmss`
    clock: u32,
    nanos: u32,
}

impl Time {
    pub const EPOCH: Self = Self { date: 19_700_101, clock: 0, nanos: 0 };

    pub fn now() -> Self {
        Timestamp::now().into()
    }

    /// A day that its month lacks gives the epoch; the last hours of the year 9999 are clamped.
    pub fn timestamp(self) -> Timestamp {
        let pair = |digits: u32| (digits % 100) as i8;
        let (date, clock) = (self.date, self.clock);
        let (hour, minute, second) = (pair(clock / 10_000), pair(clock / 100), pair(clock).min(59));
        DateTime::new((date / 10_000) as i16, pair(date / 100), pair(date), hour, minute, second, self.nanos as i32)
            .map_or(Timestamp::UNIX_EPOCH, |civil| Offset::UTC.to_timestamp(civil).unwrap_or(Timestamp::MAX))
    }

    pub(super) fn parse(text: &str) -> Option<Self> {
        Self::parse_as_written(text.as_bytes()).or_else(|| text.parse::<Timestamp>().ok().map(Self::from))
    }

    fn parse_as_written(text: &[u8]) -> Option<Self> {
        let text: &[u8; WRITTEN_BYTES] = text.try_into().ok()?;
        if [text[4], text[7], text[10], text[13], text[16], text[19], text[29]] != *b"--T::.Z" {
            return None;
        }
        let field = |start: usize, end: usize, most: u32| {
            let digit = |value: u32, byte: &u8| byte.is_ascii_digit().then(|| value * 10 + u32::from(byte - b'0'));
            text[start..end].iter().try_fold(0, digit).filter(|value| *value <= most)
        };
        Some(Self {
            date: field(0, 4, 9999)? * 10_000 + field(5, 7, 12)? * 100 + field(8, 10, 31)?,
            clock: field(11, 13, 23)? * 10_000 + field(14, 16, 59)? * 100 + field(17, 19, 60)?,
            nanos: field(20, 29, u32::MAX)?,
        })
    }

    pub(super) fn written(self) -> [u8; WRITTEN_BYTES] {
        let mut text = *b"0000-00-00T00:00:00.000000000Z";
        let mut fill = |mut value: u32, places: &[usize]| {
            for place in places.iter().rev() {
                text[*place] = b'0' + (value % 10) as u8;
                value /= 10;
            }
        };
        fill(self.date, &[0, 1, 2, 3, 5, 6, 8, 9]);
        fill(self.clock, &[11, 12, 14, 15, 17, 18]);
        fill(self.nanos, &[20, 21, 22, 23, 24, 25, 26, 27, 28]);
        text
    }
}

impl From<Timestamp> for Time {
    fn from(timestamp: Timestamp) -> Self {
        let civil = Offset::UTC.to_datetime(timestamp);
        let digits = |high: i16, middle: i8, low: i8| high.max(0) as u32 * 10_000 + middle as u32 * 100 + low as u32;
        Self {
            date: digits(civil.year(), civil.month(), civil.day()),
            clock: digits(civil.hour().into(), civil.minute(), civil.second()),
            nanos: civil.subsec_nanosecond() as u32,
        }
    }
}

impl fmt::Display for Time {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&String::from_utf8_lossy(&self.written()))
    }
}
