//! With `TAPEWELL_TEST_POSTGRES` set, as `tests/postgres run` sets it, every site keeps its catalogue in PostgreSQL.

use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use super::Port;

fn shared_server() -> Option<String> {
    std::env::var("TAPEWELL_TEST_POSTGRES").ok().filter(|url| !url.is_empty())
}

pub fn on_postgres() -> bool {
    shared_server().is_some()
}

/// For a test that has nothing to show on SQLite: `if skipped_without_postgres() { return; }`.
pub fn skipped_without_postgres() -> bool {
    if !on_postgres() {
        println!("skipped: it needs PostgreSQL; use `tests/postgres run cargo test --workspace`");
    }
    !on_postgres()
}

/// A database of its own on the server that all tests share.
pub struct Database {
    server: String,
    name: String,
}

impl Database {
    pub fn fresh() -> Option<Self> {
        let database = Self { server: shared_server()?, name: format!("site_{:016x}", rand::random::<u64>()) };
        assert!(database.administer("CREATE DATABASE", ""));
        Some(database)
    }

    pub fn url(&self) -> String {
        format!("{}/{}", self.server, self.name)
    }

    pub fn empty(&self) {
        assert!(self.administer("DROP DATABASE", "WITH (FORCE)") && self.administer("CREATE DATABASE", ""));
    }

    /// Replaces its contents with a file that `pg_dump` wrote.
    pub fn load(&self, dump: &Path) {
        self.empty();
        let mut psql = Command::new("psql");
        psql.args(["--no-psqlrc", "--quiet", "--set", "ON_ERROR_STOP=1", "--file"]).arg(dump).arg(self.url());
        let output = psql.output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    fn administer(&self, verb: &str, options: &str) -> bool {
        let sql = format!("{verb} {} {options}", self.name);
        let mut psql = Command::new("psql");
        psql.args(["--no-psqlrc", "--quiet", "--command", &sql, &format!("{}/postgres", self.server)]);
        psql.status().is_ok_and(|status| status.success())
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        self.administer("DROP DATABASE", "WITH (FORCE)");
    }
}

/// A server for one test, which may stop it.
pub struct Postgres {
    directory: TempDir,
    port: Port,
}

impl Postgres {
    pub async fn running() -> Self {
        Self::running_in(TempDir::new().unwrap(), &[]).await
    }

    /// `settings` are lines of `postgresql.conf`, and may name files in `directory`.
    pub async fn running_in(directory: TempDir, settings: &[&str]) -> Self {
        let server = Self { directory, port: Port::claim() };
        server.control("create", &[&[server.port.address().port().to_string().as_str()], settings].concat()).await;
        server.start().await;
        server
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }

    pub fn url(&self) -> String {
        format!("postgres://tapewell@{}/postgres", self.port.address())
    }

    pub async fn start(&self) {
        self.control("start", &[]).await;
    }

    pub async fn stop(&self) {
        self.control("stop", &[]).await;
    }

    /// Ends every process at once, so that the next start has to recover.
    pub async fn crash(&self) {
        self.control("stop", &["immediate"]).await;
    }

    async fn control(&self, action: &str, arguments: &[&str]) {
        let status = tokio::process::Command::from(self.script(action, arguments)).status().await.unwrap();
        assert!(status.success(), "{:?}", std::fs::read_to_string(self.path().join("log")));
    }

    fn script(&self, action: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/postgres"));
        command.arg(action).arg(self.path()).args(arguments);
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.script("stop", &["immediate"]).output().ok();
    }
}
