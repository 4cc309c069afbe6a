//! The admin API, as the commands call it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use http::{Method, StatusCode};
use reqwest::Url;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::runtime::Runtime;

use super::{Context, Failure, output};
use crate::admin::{API_PREFIX, ErrorBody, Job, JobState};
use crate::config::{Config, RootKey};
pub use crate::s3::uri::encode;

/// Lets `tapewell serve & tapewell status` work.
const TIME_TO_START: Duration = Duration::from_secs(2);

/// Calls block, and have no time limit, since the robot may be slow. Paths start after `/api/v1`.
pub struct Client {
    runtime: Runtime,
    http: reqwest::Client,
    origin: String,
    key: RootKey,
}

/// The address on which this machine reaches a listener.
pub fn reachable(listen: SocketAddr) -> SocketAddr {
    match listen.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => (Ipv4Addr::LOCALHOST, listen.port()).into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => (Ipv6Addr::LOCALHOST, listen.port()).into(),
        _ => listen,
    }
}

/// The scheme, host and port of a URL that has nothing else.
fn origin_of(url: &str) -> Result<String, Failure> {
    let is_bare =
        |url: &Url| ["http", "https"].contains(&url.scheme()) && url.path() == "/" && url.password().is_none();
    let url = Url::parse(url).ok().filter(is_bare);
    url.map(|url| url.origin().ascii_serialization())
        .ok_or_else(|| Failure::usage("--server must be like http://HOST:9001"))
}

impl Client {
    pub(super) fn connect(config: &Config, server: Option<&str>) -> Result<Self, Failure> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let origin = server.map_or_else(|| Ok(format!("http://{}", reachable(config.admin_listen))), origin_of)?;
        let http = reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        // Plain HTTP must work on a machine that has no certificates to load.
        let http = if origin.starts_with("https") { http } else { http.tls_certs_only([]) };
        let http = http.connect_timeout(Duration::from_secs(30)).pool_max_idle_per_host(0).build()?;
        // Before looking for the key, which a server that is starting for the first time has yet to write.
        runtime.block_on(wait_for_server(&http, &origin))?;
        let (key, _) = RootKey::find(&config.data_dir)?.ok_or_else(|| {
            Failure::new(format_args!(
                "there is no key in {}; run this in the server's directory or with its --config, \
                 or set TAPEWELL_ACCESS_KEY and TAPEWELL_SECRET_KEY",
                config.data_dir.display()
            ))
        })?;
        Ok(Self { runtime, http, origin, key })
    }

    pub fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Failure> {
        self.call(Method::GET, path, Vec::new())
    }

    pub fn post<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T, Failure> {
        self.call(Method::POST, path, serde_json::to_vec(body)?)
    }

    pub fn call<T: DeserializeOwned>(&self, method: Method, path: &str, body: Vec<u8>) -> Result<T, Failure> {
        let url = format!("{}{API_PREFIX}{path}", self.origin);
        let signature = crate::s3::sign(method.as_str(), &url, &body, &self.key.access_key, &self.key.secret_key)?;
        let request = self.http.request(method, url).headers(signature).header("content-type", "application/json");
        let answer = self.runtime.block_on(async {
            let response = request.body(body).send().await?;
            Ok((response.status(), response.bytes().await?))
        });
        let (status, body) = answer.map_err(|error| lost(&self.origin, error))?;
        if status.is_success() {
            return serde_json::from_slice(&body).map_err(|error| {
                Failure::new(format_args!("cannot read the server's answer ({error}); is it the same version?"))
            });
        }
        let reason = serde_json::from_slice(&body).map(|ErrorBody { error }| error);
        let reason = reason.unwrap_or_else(|_| format!("{} answered {status}; is that Tapewell?", self.origin));
        Err(Failure::new(match status {
            StatusCode::FORBIDDEN => format!("the server refused the key {}: {reason}", self.key.access_key),
            _ => reason,
        }))
    }

    /// `path` ends in `?` or `&`, and `take` gives a page's `next`.
    pub fn each_page<T: DeserializeOwned>(
        &self,
        path: &str,
        mut take: impl FnMut(T) -> Result<Option<String>, Failure>,
    ) -> Result<(), Failure> {
        let mut next = Some(String::new());
        while let Some(after) = next.filter(|_| !output::is_closed()) {
            next = take(self.get(&format!("{path}after={}", encode(&after)))?)?;
        }
        Ok(())
    }

    /// Shows a progress bar until the job ends, and gives its result.
    pub fn follow<T: DeserializeOwned>(&self, mut job: Job) -> Result<T, Failure> {
        let bar = output::progress_bar(&job.title, job.total_bytes).with_finish(indicatif::ProgressFinish::AndClear);
        let wait_ms = if bar.is_hidden() { 10_000 } else { 250 };
        while job.state == JobState::Running {
            job = self.get(&format!("/jobs/{}?wait_ms={wait_ms}", encode(&job.id)))?;
            bar.set_length(job.total_bytes);
            bar.set_position(job.done_bytes);
        }
        match job.error {
            Some(error) => Err(Failure::new(error)),
            None => Ok(serde_json::from_value(job.result.unwrap_or_default())?),
        }
    }
}

async fn wait_for_server(http: &reqwest::Client, origin: &str) -> Result<(), Failure> {
    let start = Instant::now();
    loop {
        match http.get(format!("{origin}/healthz")).send().await {
            Ok(_) => return Ok(()),
            Err(error) if error.is_connect() && start.elapsed() < TIME_TO_START => {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            Err(error) => return Err(lost(origin, error)),
        }
    }
}

fn lost(origin: &str, error: reqwest::Error) -> Failure {
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |&error| error.source());
    let cause = causes.last().map(ToString::to_string).unwrap_or_default();
    Failure::new(format_args!(
        "no answer from the server at {origin}: {cause}\nIs `tapewell serve` running, with the same configuration?"
    ))
}

/// Flatten this into the arguments of a command that starts a job.
#[derive(clap::Args)]
pub struct Wait {
    /// Return at once, and leave the server to finish the work
    #[arg(long)]
    no_wait: bool,
}

impl Wait {
    /// Posts `body` to start the job and reports its result, which it also returns unless told not to wait.
    pub fn run<T: Serialize + DeserializeOwned>(
        &self,
        context: &Context,
        path: &str,
        body: &impl Serialize,
        show: impl FnOnce(&T),
    ) -> Result<Option<T>, Failure> {
        let client = context.client()?;
        let job: Job = client.post(path, body)?;
        if self.no_wait {
            context.report(&job, |job| output::line(format_args!("Started job {}: {}", job.id, job.title)))?;
            return Ok(None);
        }
        let result = client.follow(job)?;
        context.report(&result, show)?;
        Ok(Some(result))
    }
}
