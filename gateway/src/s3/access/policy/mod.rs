//! Bucket policies: read strictly, and judged as AWS does. One `Deny` outweighs every `Allow`.

mod condition;
mod document;
mod key;
mod pattern;
#[cfg(test)]
mod tests;

use serde::Deserialize;
use serde_json::Value;

use self::condition::Condition;
use self::document::{Document, List, Principals, StatementText};
pub use self::key::Key;
use self::pattern::{Pattern, Syntax};
use super::Action;
use crate::model::{Bucket, is_user_name};
use crate::s3::{Code, S3Error, S3Result};

/// What a policy can ask about a request.
pub trait Facts {
    fn user(&self) -> Option<&str>;
    /// Empty if the request has no such key.
    fn values(&self, key: &Key) -> Vec<String>;
    /// A condition on such a key counts in this request's favour.
    fn is_judged_elsewhere(&self, key: &Key) -> bool;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
pub enum Effect {
    Allow,
    Deny,
}

#[derive(Debug, Default)]
pub struct Policy(Vec<Statement>);

#[derive(Debug)]
struct Statement {
    effect: Effect,
    /// `None` stands for everyone.
    users: Selector<Option<String>>,
    /// In lower case, without `s3:`.
    actions: Selector<Pattern>,
    /// `bucket` or `bucket/key`.
    resources: Selector<Pattern>,
    conditions: Vec<Condition>,
}

/// An element such as `Action`, or its opposite such as `NotAction`.
#[derive(Debug)]
struct Selector<T> {
    items: Vec<T>,
    negated: bool,
}

impl<T> Selector<T> {
    fn read<S>(
        name: &str,
        pair: (Option<S>, Option<S>),
        read: impl FnOnce(S) -> Result<Vec<T>, String>,
    ) -> Result<Self, String> {
        match pair {
            (Some(text), None) => Ok(Self { items: read(text)?, negated: false }),
            (None, Some(text)) => Ok(Self { items: read(text)?, negated: true }),
            _ => Err(format!("it needs either {name} or Not{name}")),
        }
    }

    fn selects(&self, matches: impl FnMut(&T) -> bool) -> bool {
        self.items.iter().any(matches) != self.negated
    }
}

impl Policy {
    /// Empty if the bucket has none.
    pub fn of(bucket: &Bucket) -> S3Result<Self> {
        let Some(text) = &bucket.access.policy else { return Ok(Self::default()) };
        Self::parse(text, &bucket.name).map_err(S3Error::internal)
    }

    pub fn mentions(&self, is_wanted: impl Fn(&Key) -> bool) -> bool {
        self.0.iter().flat_map(|statement| &statement.conditions).any(|condition| is_wanted(&condition.key))
    }

    pub fn parse(text: &str, bucket: &str) -> S3Result<Self> {
        let malformed = |cause: String| Code::MalformedPolicy.because(format!("The policy is not valid: {cause}."));
        let document: Document = serde_json::from_str(text).map_err(|error| malformed(error.to_string()))?;
        let variables = match document.version.as_deref() {
            Some("2012-10-17") => true,
            Some("2008-10-17") | None => false,
            Some(_) => return Err(malformed("its Version must be 2012-10-17".into())),
        };
        let statements = (1..).zip(document.statement.0).map(|(number, text)| {
            Statement::read(text, bucket, variables)
                .map_err(|cause| malformed(format!("in statement {number}, {cause}")))
        });
        statements.collect::<S3Result<_>>().map(Self)
    }

    /// `None` if no statement applies.
    pub fn effect(&self, action: Action, resource: &str, facts: &impl Facts) -> Option<Effect> {
        let (action, user) = (action.name().to_ascii_lowercase(), facts.user());
        let applies = |statement: &&Statement| {
            statement.users.selects(|named| named.is_none() || named.as_deref() == user)
                && statement.actions.selects(|pattern| pattern.matches(&action, None))
                && statement.resources.selects(|pattern| pattern.matches(resource, user))
                && statement.conditions.iter().all(|condition| match facts.is_judged_elsewhere(&condition.key) {
                    true => statement.effect == Effect::Allow,
                    false => condition.holds(facts),
                })
        };
        self.0.iter().filter(applies).map(|statement| statement.effect).max()
    }

    pub fn is_public(&self) -> bool {
        self.0.iter().any(|statement| {
            statement.effect == Effect::Allow
                && statement.users.selects(Option::is_none)
                && !statement.conditions.iter().any(Condition::narrows_the_audience)
        })
    }
}

impl Statement {
    fn read(text: StatementText, bucket: &str, variables: bool) -> Result<Self, String> {
        if text.effect == Effect::Allow && text.not_principal.is_some() {
            return Err("NotPrincipal can only go with Deny".into());
        }
        let mut conditions = Vec::new();
        for (operator, tests) in text.condition.into_iter().flat_map(|block| block.0) {
            if tests.0.is_empty() {
                return Err(format!("the condition {operator:?} has no key"));
            }
            for (key, List(values)) in tests.0 {
                let values: Vec<_> = values.into_iter().map(scalar).collect::<Result<_, _>>()?;
                conditions.push(Condition::parse(&operator, &key, &values, variables)?);
            }
        }
        let actions = |names: List<String>| names.0.iter().map(|name| action(name)).collect();
        let resources = |names: List<String>| names.0.iter().map(|name| resource(name, bucket, variables)).collect();
        Ok(Self {
            effect: text.effect,
            users: Selector::read("Principal", (text.principal, text.not_principal), users)?,
            actions: Selector::read("Action", (text.action, text.not_action), actions)?,
            resources: Selector::read("Resource", (text.resource, text.not_resource), resources)?,
            conditions,
        })
    }
}

fn scalar(value: Value) -> Result<String, String> {
    match value {
        Value::String(text) => Ok(text),
        Value::Bool(_) | Value::Number(_) => Ok(value.to_string()),
        _ => Err(format!("{value} is no value for a condition")),
    }
}

fn users(principals: Principals) -> Result<Vec<Option<String>>, String> {
    let kinds = match principals {
        Principals::Bare(text) if text == "*" => return Ok(vec![None]),
        Principals::ByKind(kinds) if !kinds.0.is_empty() => kinds.0,
        _ => return Err("a Principal must be \"*\" or an object such as {\"AWS\": [\"alice\"]}".into()),
    };
    let user = |kind: &str, text: &str| {
        let name = match text.strip_prefix("arn:aws:iam::").and_then(|rest| rest.split_once(':')) {
            Some((account, "root")) => Some(account),
            Some((_, path)) => path.strip_prefix("user/"),
            None => Some(text),
        };
        match (kind, name) {
            ("AWS", _) if text == "*" => Ok(None),
            ("AWS" | "CanonicalUser", Some(name)) if is_user_name(name) => Ok(Some(name.to_owned())),
            _ => Err(format!("the {kind:?} principal {text:?} is not a user")),
        }
    };
    kinds.iter().flat_map(|(kind, names)| names.0.iter().map(|text| user(kind, text))).collect()
}

fn action(text: &str) -> Result<Pattern, String> {
    let lower = text.to_ascii_lowercase();
    let name = if lower == "*" { Some("*") } else { lower.strip_prefix("s3:") };
    let pattern = name.map(|name| Pattern::parse(name, Syntax { wildcards: true, variables: false })).transpose()?;
    let is_known = |pattern: &Pattern| Action::known_names().any(|it| pattern.matches(&it.to_ascii_lowercase(), None));
    pattern.filter(is_known).ok_or_else(|| format!("there is no action {text:?}"))
}

fn resource(text: &str, bucket: &str, variables: bool) -> Result<Pattern, String> {
    let path = if text == "*" { text } else { text.strip_prefix("arn:aws:s3:::").unwrap_or_default() };
    let bucket_part = path.split('/').next().unwrap_or_default();
    if !Pattern::parse(bucket_part, Syntax { wildcards: true, variables: false })?.matches(bucket, None) {
        return Err(format!("the resource {text:?} is not arn:aws:s3:::{bucket} or in it"));
    }
    Pattern::parse(path, Syntax { wildcards: true, variables })
}
