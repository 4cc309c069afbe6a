//! One test of a statement's `Condition`: an operator, a key and the values that it is compared with.

use std::cmp::Ordering::{self, Equal, Greater, Less};
use std::net::IpAddr;

use ipnet::IpNet;
use jiff::Timestamp;

use super::Facts;
use super::key::Key;
use super::pattern::{Pattern, Syntax};

#[derive(Debug)]
pub struct Condition {
    pub key: Key,
    /// The test passes if any of them does.
    operands: Vec<Operand>,
    negated: bool,
    /// Whether each of the key's values must pass, and not just one.
    for_all: bool,
    if_exists: bool,
}

#[derive(Debug)]
enum Operand {
    Text(Pattern),
    /// In lower case.
    TextInAnyCase(Pattern),
    Number(&'static [Ordering], f64),
    Date(&'static [Ordering], Timestamp),
    Network(IpNet),
    Absent(bool),
}

impl Condition {
    pub fn parse(operator: &str, key: &str, values: &[String], variables: bool) -> Result<Self, String> {
        let unknown = || format!("the condition operator {operator:?} is not supported");
        let (quantifier, name) = operator.split_once(':').unwrap_or(("", operator));
        let (name, if_exists) = name.strip_suffix("IfExists").map_or((name, false), |name| (name, true));
        let (name, negated) = (name.replacen("Not", "", 1), name.contains("Not"));
        let for_all = match quantifier {
            "" => negated,
            "ForAllValues" => true,
            "ForAnyValue" => false,
            _ => return Err(unknown()),
        };
        let key = Key::parse(key).ok_or_else(|| format!("the condition key {key:?} is not supported"))?;
        let operand = |value: &String| {
            // Clients send a copy's source with or without the slash, and it is compared without.
            let value = value.strip_prefix('/').filter(|_| key == Key::CopySource).unwrap_or(value);
            let text = |value, wildcards| Pattern::parse(value, Syntax { wildcards, variables });
            let unfit = || format!("{value:?} is no value for {operator}");
            let flag = || value.to_ascii_lowercase().parse::<bool>().map_err(|_| unfit());
            let order = |prefix| orderings(name.strip_prefix(prefix)?, negated);
            match (name.as_str(), order("Numeric"), order("Date")) {
                ("StringEquals", ..) => text(value, false).map(Operand::Text),
                ("StringLike" | "ArnLike" | "ArnEquals", ..) => text(value, true).map(Operand::Text),
                ("StringEqualsIgnoreCase", ..) => text(&value.to_lowercase(), false).map(Operand::TextInAnyCase),
                ("Bool", ..) if !negated => text(&flag()?.to_string(), false).map(Operand::Text),
                ("Null", ..) if operator == "Null" => flag().map(Operand::Absent),
                ("IpAddress", ..) => network(value).map(Operand::Network).ok_or_else(unfit),
                (_, Some(order), _) => Ok(Operand::Number(order, number(value).ok_or_else(unfit)?)),
                (_, _, Some(order)) => Ok(Operand::Date(order, date(value).ok_or_else(unfit)?)),
                _ => Err(unknown()),
            }
        };
        let operands = values.iter().map(operand).collect::<Result<_, _>>()?;
        Ok(Self { key, operands, negated, for_all, if_exists })
    }

    pub fn holds(&self, facts: &impl Facts) -> bool {
        let values = facts.values(&self.key);
        if let [Operand::Absent(_), ..] = self.operands[..] {
            return self
                .operands
                .iter()
                .any(|it| matches!(it, Operand::Absent(wanted) if *wanted == values.is_empty()));
        }
        let passes = |value: &String| self.operands.iter().any(|it| it.accepts(value, facts.user())) != self.negated;
        match (values.is_empty(), self.for_all) {
            (true, _) => self.if_exists || self.for_all,
            (false, true) => values.iter().all(passes),
            (false, false) => values.iter().any(passes),
        }
    }

    /// Whether only named users or networks can pass, so that a statement for everyone is not public after all.
    pub fn narrows_the_audience(&self) -> bool {
        let is_narrow = |operand: &Operand| match (operand, &self.key) {
            (Operand::Text(pattern), Key::User | Key::UserArn) => pattern.is_literal(),
            (Operand::Network(network), Key::SourceIp) => network.prefix_len() >= network.max_prefix_len() / 4,
            _ => false,
        };
        !self.negated && !self.if_exists && !self.for_all && self.operands.iter().all(is_narrow)
    }
}

impl Operand {
    fn accepts(&self, value: &str, user: Option<&str>) -> bool {
        match self {
            Self::Text(pattern) => pattern.matches(value, user),
            Self::TextInAnyCase(pattern) => pattern.matches(&value.to_lowercase(), user),
            Self::Number(orders, limit) => number(value).is_some_and(|it| orders.contains(&it.total_cmp(limit))),
            Self::Date(orders, limit) => date(value).is_some_and(|it| orders.contains(&it.cmp(limit))),
            Self::Network(network) => value.parse().is_ok_and(|address: IpAddr| network.contains(&address)),
            Self::Absent(_) => false,
        }
    }
}

fn orderings(comparison: &str, negated: bool) -> Option<&'static [Ordering]> {
    Some(match (comparison, negated) {
        ("Equals", _) => &[Equal],
        ("LessThan", false) => &[Less],
        ("LessThanEquals", false) => &[Less, Equal],
        ("GreaterThan", false) => &[Greater],
        ("GreaterThanEquals", false) => &[Greater, Equal],
        _ => return None,
    })
}

fn number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite())
}

/// A timestamp, a day in UTC, or seconds since 1970.
fn date(text: &str) -> Option<Timestamp> {
    let seconds = || Timestamp::from_second(text.parse().ok()?).ok();
    seconds().or_else(|| text.parse().ok()).or_else(|| format!("{text}T00:00:00Z").parse().ok())
}

fn network(text: &str) -> Option<IpNet> {
    text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
}
