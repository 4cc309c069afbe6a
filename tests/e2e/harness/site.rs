use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tokio::process::{Child, Command};

use super::{ACCESS_KEY, DEADLINE, Database, Outcome, Port, SECRET_KEY, http_client, run, tapewell, wait_until};

/// A directory with a configuration file, and at most one server running on it.
pub struct Site {
    directory: TempDir,
    s3_port: Port,
    admin_port: Port,
    variables: Vec<(String, String)>,
    server: Option<Child>,
    database: Option<Database>,
}

impl Site {
    /// A running site. `config` is added to the file after the ports; libraries get `time_scale = 0` unless it sets one.
    pub async fn running(config: &str) -> Self {
        let mut site = Self::stopped(config);
        site.start().await;
        site
    }

    pub fn stopped(config: &str) -> Self {
        let mut site = Self::on_sqlite(config);
        site.database = Database::fresh();
        if let Some(url) = site.database.as_ref().map(Database::url) {
            site.set_variable("TAPEWELL_DATABASE", &url);
        }
        site
    }

    /// A stopped site that gets no database from the harness, whichever the other tests run on.
    pub fn on_sqlite(config: &str) -> Self {
        let (directory, s3_port, admin_port) = (TempDir::new().unwrap(), Port::claim(), Port::claim());
        let mut site = Self { directory, s3_port, admin_port, variables: Vec::new(), server: None, database: None };
        site.set_variable("TAPEWELL_ACCESS_KEY", ACCESS_KEY);
        site.set_variable("TAPEWELL_SECRET_KEY", SECRET_KEY);
        site.configure(config);
        site
    }

    /// Replaces the file, for the next start.
    pub fn configure(&self, config: &str) {
        let mut text = format!("listen = '{}'\nadmin_listen = '{}'\n{config}\n", self.address(), self.admin_address());
        if !text.contains("[[library]]") && !text.contains("library = []") {
            text.push_str("[[library]]\n");
        }
        if !text.contains("time_scale") && !text.contains("scsi") {
            text = text.replace("[[library]]\n", "[[library]]\ntime_scale = 0\n");
        }
        fs::write(self.path().join("tapewell.toml"), text).unwrap();
    }

    /// For the server and commands started from now on. An empty value counts as unset.
    pub fn set_variable(&mut self, name: &str, value: &str) {
        self.variables.push((name.to_owned(), value.to_owned()));
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }

    /// Has `cache` and `library` in it.
    pub fn data_dir(&self) -> PathBuf {
        self.path().join("tapewell-data")
    }

    /// `None` if the catalogue is in SQLite.
    pub fn database(&self) -> Option<&Database> {
        self.database.as_ref()
    }

    /// Destroys the catalogue of a stopped site, on either database.
    pub fn lose_catalog(&self) {
        self.database.iter().for_each(Database::empty);
        for suffix in ["", "-wal", "-shm"] {
            fs::remove_file(self.data_dir().join(format!("catalog.sqlite{suffix}"))).ok();
        }
    }

    pub fn address(&self) -> SocketAddr {
        self.s3_port.address()
    }

    pub fn admin_address(&self) -> SocketAddr {
        self.admin_port.address()
    }

    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address())
    }

    pub fn admin_endpoint(&self) -> String {
        format!("http://{}", self.admin_address())
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = tapewell(self.path());
        command.envs(self.variables.iter().cloned()).args(["--config", "tapewell.toml"]).args(arguments);
        command
    }

    /// As in `site.cli(&["flush"]).await.success()`.
    pub async fn cli(&self, arguments: &[&str]) -> Outcome {
        run(&mut self.command(arguments)).await
    }

    /// Leaves everything on tape alone.
    pub async fn flush_and_evict(&self) {
        self.cli(&["flush"]).await.success();
        self.cli(&["evict", "--all"]).await.success();
    }

    /// All that every server on this site has printed.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path().join("server.log")).unwrap_or_default()).into_owned()
    }

    /// Starts the server without waiting for it to be ready.
    pub fn spawn(&mut self) {
        self.spawn_as(self.command(&["serve"]));
    }

    fn spawn_as(&mut self, mut command: Command) {
        assert!(self.server.is_none(), "the server is running already");
        let log = File::options().create(true).append(true).open(self.path().join("server.log")).unwrap();
        self.server = Some(command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap());
    }

    pub async fn start(&mut self) {
        self.start_as(self.command(&["serve"])).await;
    }

    /// `command` must become the server.
    pub async fn start_as(&mut self, command: Command) {
        self.spawn_as(command);
        let (client, url) = (http_client(), format!("{}/readyz", self.admin_endpoint()));
        let server = self.server.as_mut().unwrap();
        wait_until("the server to be ready", async || {
            assert_eq!(server.try_wait().unwrap(), None, "the server ended while starting");
            client.get(&url).send().await.is_ok_and(|response| response.status().is_success())
        })
        .await;
    }

    pub fn pid(&self) -> u32 {
        self.server.as_ref().and_then(Child::id).expect("the server is not running")
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.pid().cast_signed()).unwrap(), signal).unwrap();
    }

    pub async fn wait_for_exit(&mut self) -> ExitStatus {
        let mut server = self.server.take().expect("the server is not running");
        tokio::time::timeout(DEADLINE, server.wait()).await.expect("the server did not end").unwrap()
    }

    /// SIGTERM, which must end in success.
    pub async fn stop(&mut self) {
        self.signal(Signal::TERM);
        let status = self.wait_for_exit().await;
        assert!(status.success(), "the server ended with {status}");
    }

    pub async fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.wait_for_exit().await;
    }

    /// Does what a supervisor would: starts the server again if it has ended.
    pub fn revive(&mut self) {
        self.server.take_if(|server| server.try_wait().unwrap().is_some());
        if self.server.is_none() {
            self.spawn();
        }
    }

    pub async fn restart(&mut self) {
        self.stop().await;
        self.start().await;
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if let Some(mut server) = self.server.take() {
            // Waits, so that the directory is not removed under a server that is still writing to it.
            let _ = server.start_kill();
            for _ in 0..1000 {
                if !matches!(server.try_wait(), Ok(None)) {
                    break;
                }
                std::thread::sleep(std::time::Duration::from_millis(5));
            }
        }
        let log = self.log();
        if std::thread::panicking() {
            let lines: Vec<_> = log.lines().collect();
            eprintln!("The end of the server's log:\n{}", lines[lines.len().saturating_sub(60)..].join("\n"));
        } else {
            assert!(!log.contains("panicked at"), "the server panicked:\n{log}");
        }
    }
}
