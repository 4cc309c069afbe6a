//! Rust values to and from SQL values. Every integer column is a BIGINT.

use rusqlite::types::{FromSql, Value as Cell};
use sea_orm::{QueryResult, Value};

use super::CatalogError;
use crate::model::{Id, Time};

/// A result row, as its database gave it.
pub(crate) enum Record {
    Postgres(QueryResult),
    Sqlite(Vec<Cell>),
}

/// A value that can be bound to a statement.
pub(crate) trait Argument {
    fn value(&self) -> Value;
    /// PostgreSQL needs the type of a NULL too.
    fn null() -> Value;
}

/// A value that one column can hold.
pub(crate) trait Column: Sized {
    fn nullable(row: &Record, index: usize) -> Result<Option<Self>, CatalogError>;

    fn get(row: &Record, index: usize) -> Result<Self, CatalogError> {
        Self::nullable(row, index)?.ok_or_else(|| CatalogError::corrupt(format!("column {index} is NULL")))
    }
}

/// A whole result row, read by position: a single column, a tuple, or a struct declared with [`row!`].
pub(crate) trait Row: Sized {
    fn read(row: &Record) -> Result<Self, CatalogError>;
}

/// The arguments of a statement, for `$1`, `$2` and so on.
macro_rules! args {
    ($($argument:expr),* $(,)?) => { vec![$($crate::catalog::row::Argument::value(&$argument)),*] };
}

/// Declares a struct whose fields are a query's columns, in order.
macro_rules! row {
    ($(#[$meta:meta])* $visibility:vis struct $name:ident {
        $($(#[$field_meta:meta])* $field_visibility:vis $field:ident: $kind:ty,)*
    }) => {
        $(#[$meta])* $visibility struct $name { $($(#[$field_meta])* $field_visibility $field: $kind,)* }

        impl $crate::catalog::row::Row for $name {
            fn read(row: &$crate::catalog::row::Record) -> Result<Self, $crate::catalog::CatalogError> {
                let mut cursor = $crate::catalog::row::Cursor::new(row);
                Ok(Self { $($field: cursor.column()?,)* })
            }
        }
    };
}

/// Stores a type as the text that it shows and parses.
macro_rules! stored_as_text {
    ($($name:ty),*) => {$(
        impl $crate::catalog::row::Argument for $name {
            fn value(&self) -> sea_orm::Value {
                self.to_string().into()
            }

            fn null() -> sea_orm::Value {
                sea_orm::Value::String(None)
            }
        }

        impl $crate::catalog::row::Column for $name {
            fn nullable(row: &$crate::catalog::row::Record, index: usize) -> Result<Option<Self>, $crate::catalog::CatalogError> {
                let text = <String as $crate::catalog::row::Column>::nullable(row, index)?;
                text.map(|text| text.parse().map_err($crate::catalog::CatalogError::corrupt)).transpose()
            }
        }
    )*};
}

/// Reads a type from a column that holds its JSON.
macro_rules! stored_as_json {
    ($name:ty) => {
        impl $crate::catalog::row::Column for $name {
            fn nullable(
                row: &$crate::catalog::row::Record,
                index: usize,
            ) -> Result<Option<Self>, $crate::catalog::CatalogError> {
                let text = <String as $crate::catalog::row::Column>::nullable(row, index)?;
                Ok(text.as_deref().map(serde_json::from_str).transpose()?)
            }
        }
    };
}

pub(crate) use {args, row, stored_as_json, stored_as_text};

stored_as_text!(uuid::Uuid, crate::model::StorageClass);

/// For an upsert into `table`: sets `column` from whichever row is larger in `by`.
pub(crate) fn from_larger(table: &str, column: &str, by: &str) -> String {
    format!("{column} = CASE WHEN excluded.{by} > {table}.{by} THEN excluded.{column} ELSE {table}.{column} END")
}

/// Ids as the inside of `IN (...)`. There must be at least one.
pub(crate) fn id_list(ids: &[Id]) -> String {
    ids.iter().map(Id::to_string).collect::<Vec<_>>().join(",")
}

pub(crate) struct Cursor<'a> {
    row: &'a Record,
    index: usize,
}

impl<'a> Cursor<'a> {
    pub(crate) fn new(row: &'a Record) -> Self {
        Self { row, index: 0 }
    }

    pub(crate) fn column<T: Column>(&mut self) -> Result<T, CatalogError> {
        self.index += 1;
        T::get(self.row, self.index - 1)
    }
}

macro_rules! native {
    ($($name:ty => $variant:ident),*) => {$(
        impl Argument for $name {
            fn value(&self) -> Value {
                self.to_owned().into()
            }

            fn null() -> Value {
                Value::$variant(None)
            }
        }
    )*};
}

native!(i64 => BigInt, bool => Bool, String => String, str => String, Vec<u8> => Bytes, [u8] => Bytes);

macro_rules! native_columns {
    ($($name:ty),*) => {$(
        impl Column for $name {
            fn nullable(row: &Record, index: usize) -> Result<Option<Self>, CatalogError> {
                match row {
                    Record::Postgres(row) => Ok(row.try_get_by_index(index)?),
                    Record::Sqlite(cells) => {
                        let cell = cells.get(index).ok_or_else(|| CatalogError::corrupt(format!("no column {index}")))?;
                        FromSql::column_result(cell.into()).map_err(CatalogError::corrupt)
                    }
                }
            }
        }
    )*};
}

native_columns!(i64, bool, String, Vec<u8>);

macro_rules! stored_as_integer {
    ($($name:ty: $to:expr, $from:expr;)*) => {$(
        impl Argument for $name {
            fn value(&self) -> Value {
                Value::BigInt(Some($to(*self)))
            }

            fn null() -> Value {
                Value::BigInt(None)
            }
        }

        impl Column for $name {
            fn nullable(row: &Record, index: usize) -> Result<Option<Self>, CatalogError> {
                i64::nullable(row, index)?.map($from).transpose()
            }
        }
    )*};
}

fn saturating(number: impl TryInto<i64>) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

fn narrowed<T: TryFrom<i64>>(number: i64) -> Result<T, CatalogError> {
    T::try_from(number).map_err(|_| CatalogError::corrupt(format!("the number {number} is out of range")))
}

stored_as_integer! {
    u8: saturating, narrowed;
    u32: saturating, narrowed;
    u64: saturating, narrowed;
    usize: saturating, narrowed;
    Id: |id: Id| id.0, |number| Ok(Id(number));
    Time: |time: Time| time.0, |number| Ok(Time(number));
}

impl<T: Argument + ?Sized> Argument for &T {
    fn value(&self) -> Value {
        T::value(self)
    }

    fn null() -> Value {
        T::null()
    }
}

impl<T: Argument> Argument for Option<T> {
    fn value(&self) -> Value {
        self.as_ref().map_or_else(T::null, T::value)
    }

    fn null() -> Value {
        T::null()
    }
}

impl<T: Column> Column for Option<T> {
    fn nullable(row: &Record, index: usize) -> Result<Option<Self>, CatalogError> {
        T::nullable(row, index).map(Some)
    }
}

impl<T: Column> Row for T {
    fn read(row: &Record) -> Result<Self, CatalogError> {
        T::get(row, 0)
    }
}

macro_rules! tuple_rows {
    ($(($($name:ident),*))*) => {$(
        impl<$($name: Column),*> Row for ($($name,)*) {
            fn read(row: &Record) -> Result<Self, CatalogError> {
                let mut cursor = Cursor::new(row);
                Ok(($(cursor.column::<$name>()?,)*))
            }
        }
    )*};
}

tuple_rows!((A, B)(A, B, C)(A, B, C, D)(A, B, C, D, E)(A, B, C, D, E, F)(A, B, C, D, E, F, G));
