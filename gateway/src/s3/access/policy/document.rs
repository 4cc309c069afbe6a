//! The JSON of a policy. Nothing in it is ever skipped, since a rule that is skipped may be the one that protects.

use std::fmt;
use std::marker::PhantomData;

use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{self, IntoDeserializer, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::Effect;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
pub struct Document {
    pub version: Option<String>,
    #[serde(rename = "Id")]
    _id: Option<String>,
    pub statement: List<StatementText>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
pub struct StatementText {
    #[serde(rename = "Sid")]
    _sid: Option<String>,
    pub effect: Effect,
    pub principal: Option<Principals>,
    pub not_principal: Option<Principals>,
    pub action: Option<List<String>>,
    pub not_action: Option<List<String>>,
    pub resource: Option<List<String>>,
    pub not_resource: Option<List<String>>,
    pub condition: Option<Entries<Entries<List<serde_json::Value>>>>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a Principal must be \"*\" or an object such as {\"AWS\": [\"alice\"]}")]
pub enum Principals {
    Bare(String),
    ByKind(Entries<List<String>>),
}

/// One value, or an array of at least one.
pub struct List<T>(pub Vec<T>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ListVisitor(PhantomData)).map(Self)
    }
}

struct ListVisitor<T>(PhantomData<T>);

macro_rules! visit_one {
    ($($method:ident $kind:ty),*) => {$(
        fn $method<E: de::Error>(self, value: $kind) -> Result<Vec<T>, E> {
            Ok(vec![T::deserialize(value.into_deserializer())?])
        }
    )*};
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for ListVisitor<T> {
    type Value = Vec<T>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a value or an array that is not empty")
    }

    visit_one!(visit_str &str, visit_bool bool, visit_u64 u64, visit_i64 i64, visit_f64 f64);

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Vec<T>, A::Error> {
        Ok(vec![T::deserialize(MapAccessDeserializer::new(map))?])
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Vec<T>, A::Error> {
        let items = Vec::deserialize(SeqAccessDeserializer::new(items))?;
        if items.is_empty() { Err(de::Error::invalid_length(0, &self)) } else { Ok(items) }
    }
}

/// The members of an object. Unlike a map, this keeps both of two that have the same name.
pub struct Entries<T>(pub Vec<(String, T)>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Entries<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for Entries<T> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(entry) = map.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}
