//! Several nodes on one database and one cache. Each is a [`Site`].

use std::fs::File;
use std::path::PathBuf;

use rustix::process::Signal;
use tempfile::TempDir;

use super::{Database, Site, http_client, skipped_without_postgres, wait_until};

pub struct Cluster {
    url: String,
    shared: TempDir,
    lease: &'static str,
    _database: Option<Database>,
}

impl Cluster {
    /// `None` if the test is to be skipped.
    pub fn new() -> Option<Self> {
        let database = if skipped_without_postgres() { None } else { Database::fresh() }?;
        let url = database.url();
        Some(Self { _database: Some(database), ..Self::on(&url) })
    }

    pub fn on(url: &str) -> Self {
        Self { url: url.to_owned(), shared: TempDir::new().unwrap(), lease: "20s", _database: None }
    }

    /// For a test that waits for nodes to be lost. On a busy machine, one may then also be lost unasked.
    pub fn with_lease(self, lease: &'static str) -> Self {
        Self { lease, ..self }
    }

    pub fn cache(&self) -> PathBuf {
        self.shared.path().join("cache")
    }

    pub fn library(&self) -> PathBuf {
        self.shared.path().join("library")
    }

    /// The section for one drive, from 1, of a library of three. Further keys may follow it.
    pub fn drive(&self, number: u8) -> String {
        format!("[[library]]\npath = {:?}\ndrives = 3\nown_drives = [{number}]\n", self.library())
    }

    /// A node that has not been started.
    pub fn node(&self, name: &str, config: &str) -> Site {
        let mut node = Site::on_sqlite(config);
        node.set_variable("TAPEWELL_DATABASE", &self.url);
        node.set_variable("TAPEWELL_NODE", name);
        node.set_variable("TAPEWELL_NODE_LEASE", self.lease);
        node.set_variable("TAPEWELL_CACHE_PATH", self.cache().to_str().unwrap());
        node
    }

    /// Starts nodes `a`, `b` and so on at once.
    pub async fn start<const N: usize>(&self, configs: [&str; N]) -> [Site; N] {
        let mut names = ('a'..).map(String::from);
        let mut nodes = configs.map(|config| self.node(&names.next().unwrap(), config));
        futures_util::future::join_all(nodes.iter_mut().map(Site::start)).await;
        for node in &nodes {
            let drives = configs.iter().filter(|config| !config.contains("library = []")).count();
            wait_until("the nodes to hear of each other", async || {
                let status = node.status().await;
                let nodes = status["nodes"].as_array().unwrap();
                nodes.len() == N && nodes.iter().filter(|node| node["libraries"][0].is_object()).count() == drives
            })
            .await;
        }
        nodes
    }

    /// SIGSTOP, but not while it holds the lock that stands for the robot, which no real node could take with it.
    pub async fn pause(&self, node: &Site) {
        let robot = File::open(self.library().join(".shelf.lock")).unwrap();
        robot.lock().unwrap();
        node.signal(Signal::STOP);
        wait_until("every thread to stop", async || {
            let threads = std::fs::read_dir(format!("/proc/{}/task", node.pid())).unwrap().flatten();
            let mut states = threads.filter_map(|thread| std::fs::read_to_string(thread.path().join("stat")).ok());
            states.all(|stat| stat.contains(") T "))
        })
        .await;
    }
}

impl Site {
    pub async fn is_ready(&self) -> bool {
        let answer = http_client().get(format!("{}/readyz", self.admin_endpoint())).send().await;
        answer.is_ok_and(|answer| answer.status().is_success())
    }

    /// Until this node's status shows another in `state`.
    pub async fn wait_for_node(&self, name: &str, state: &str) {
        wait_until(&format!("node {name} to be {state}"), async || {
            let status = self.cli(&["node", "list", "--json"]).await;
            status.code == Some(0)
                && status.json().as_array().unwrap().iter().any(|node| node["name"] == name && node["state"] == state)
        })
        .await;
    }
}
