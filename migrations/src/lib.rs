//! The catalogue's schema, for SQLite and PostgreSQL alike.
//!
//! The list of applied migrations is the catalogue's format version: a release refuses a catalogue that names one it
//! does not know. A released migration is never edited.

use sea_orm::{ConnectionTrait, DbBackend};
use sea_orm_migration::async_trait::async_trait;
use sea_orm_migration::{DbErr, MigrationName, MigrationTrait, SchemaManager};

pub use sea_orm_migration::MigratorTrait;

pub struct Migrator;

impl MigratorTrait for Migrator {
    fn migrations() -> Vec<Box<dyn MigrationTrait>> {
        macro_rules! scripts {
            ($($name:literal,)*) => {
                vec![$(Box::new(Script { name: $name, sql: include_str!(concat!($name, ".sql")) })),*]
            };
        }
        scripts![
            "m0001_content", //
            "m0002_names",
            "m0010_access",
            "m0020_found",
            "m0050_upkeep",
            "m0060_mounted_volumes",
            "m0070_nodes",
            "m0071_replication",
            "m0080_clock",
            "m0081_records",
            "m0082_skewed_nodes",
            "m0083_doubts",
            "m0084_witnessed_versions",
            "m0085_lost_futures",
            "m0086_doubted_cartridges",
        ]
    }
}

/// Statements in PostgreSQL's spelling, each ending in a semicolon. Every table needs a primary key.
struct Script {
    name: &'static str,
    sql: &'static str,
}

impl MigrationName for Script {
    fn name(&self) -> &str {
        self.name
    }
}

#[async_trait]
impl MigrationTrait for Script {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        let lines: Vec<&str> = self.sql.lines().map(|line| line.split("--").next().unwrap_or(line)).collect();
        for statement in lines.join("\n").split(';').map(str::trim).filter(|statement| !statement.is_empty()) {
            let statement = match manager.get_database_backend() {
                DbBackend::Sqlite => for_sqlite(statement),
                _ => statement.to_owned(),
            };
            manager.get_connection().execute_unprepared(&statement).await?;
        }
        Ok(())
    }

    fn use_transaction(&self) -> Option<bool> {
        Some(true)
    }
}

fn for_sqlite(statement: &str) -> String {
    // Storing rows in primary key order saves a second B-tree for each table.
    let suffix = if statement.starts_with("CREATE TABLE") { " WITHOUT ROWID" } else { "" };
    statement.replace(" BYTEA", " BLOB") + suffix
}
