//! The types that a key can have. An error is the rest of a sentence that starts with the key's name.

use std::net::{SocketAddr, ToSocketAddrs};
use std::num::IntErrorKind;
use std::time::Duration;

use toml::de::DeValue;

use super::units::{parse_duration, parse_rate, parse_size};

pub(super) trait Value: Sized {
    /// Reads a TOML string or an environment variable.
    fn from_text(text: &str) -> Result<Self, String>;

    fn from_toml(value: &DeValue) -> Result<Self, String> {
        match value {
            DeValue::String(text) => Self::from_text(text),
            DeValue::Integer(number) => match i128::from_str_radix(number.as_str(), number.radix()) {
                Ok(number) => Self::from_text(&number.to_string()),
                Err(_) => Err("is out of range".to_owned()),
            },
            DeValue::Float(number) => Self::from_text(number.as_str()),
            DeValue::Boolean(flag) => Self::from_text(&flag.to_string()),
            other => Err(format!("must be one value, not a TOML {}", other.type_str())),
        }
    }
}

impl Value for String {
    fn from_text(text: &str) -> Result<Self, String> {
        Ok(text.trim().to_owned())
    }
}

impl Value for bool {
    fn from_text(text: &str) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Ok(true),
            "false" | "no" | "off" | "0" => Ok(false),
            _ => Err(format!("must be true or false, not {text:?}")),
        }
    }
}

macro_rules! whole_numbers {
    ($($type:ty),*) => {$(
        impl Value for $type {
            fn from_text(text: &str) -> Result<Self, String> {
                text.trim().parse::<Self>().map_err(|error| match error.kind() {
                    IntErrorKind::PosOverflow => format!("is too large at {text}"),
                    _ => format!("must be a whole number, zero or more, not {text:?}"),
                })
            }
        }
    )*};
}

whole_numbers!(u8, u16, u32, u64, usize);

impl Value for f64 {
    fn from_text(text: &str) -> Result<Self, String> {
        text.trim().parse().map_err(|_| format!("must be a number such as 0.5, not {text:?}"))
    }
}

impl Value for Duration {
    fn from_text(text: &str) -> Result<Self, String> {
        parse_duration(text).map_err(cannot_be)
    }
}

pub(super) struct Size(pub(super) u64);

impl Value for Size {
    fn from_text(text: &str) -> Result<Self, String> {
        parse_size(text).map(Self).map_err(cannot_be)
    }
}

pub(super) struct Rate(pub(super) u64);

impl Value for Rate {
    fn from_text(text: &str) -> Result<Self, String> {
        parse_rate(text).map(Self).map_err(cannot_be)
    }
}

fn cannot_be(error: impl std::fmt::Display) -> String {
    format!("cannot be {error}")
}

impl Value for SocketAddr {
    fn from_text(text: &str) -> Result<Self, String> {
        // IPv4 first, so that `localhost` means what clients that print 127.0.0.1 expect.
        let address = text.trim().to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
        address
            .filter(|address| address.port() != 0)
            .ok_or_else(|| format!("must be an address and a port, such as \"127.0.0.1:9000\", not {text:?}"))
    }
}

/// A TOML array, or values with commas between them.
impl<T: Value> Value for Vec<T> {
    fn from_text(text: &str) -> Result<Self, String> {
        text.split(',').filter(|item| !item.trim().is_empty()).map(T::from_text).collect()
    }

    fn from_toml(value: &DeValue) -> Result<Self, String> {
        match value {
            DeValue::Array(items) => items.iter().map(|item| T::from_toml(item.get_ref())).collect(),
            DeValue::String(text) => Self::from_text(text),
            other => Ok(vec![T::from_toml(other)?]),
        }
    }
}
