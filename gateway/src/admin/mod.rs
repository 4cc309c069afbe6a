//! The admin port: the JSON API of `docs/admin-api.md`, the console, metrics and health.
//!
//! A new call is a handler that takes [`Site`], and a line in [`api`], which gives it authentication and auditing.

mod archive;
pub mod audit;
pub mod browse;
mod clock;
mod console;
pub mod doubts;
mod drives;
mod error;
mod gauges;
mod guard;
mod import;
mod jobs;
pub(crate) mod keys;
mod monitoring;
pub mod replication;
mod restore;
pub mod throughput;
mod upkeep;

use std::sync::Arc;

use axum::extract::State;
use axum::routing::{get, post};
use axum::{Router, middleware};
use tokio_util::sync::CancellationToken;

pub use self::archive::{EvictRequest, Flushed, Prefix};
use self::audit::AuditLog;
pub use self::drives::DriveRequest;
pub use self::error::{ApiError, ApiResult, ErrorBody};
pub use self::import::{ImportRelease, LtfsImport, SiteImport};
use self::jobs::Jobs;
pub use self::jobs::{Job, JobState, Started};
pub use self::restore::RestoreRequest;
pub use self::upkeep::{Assignment, EjectRequest, VerifyRequest};
use crate::config::Config;
use crate::objects::Store;
use crate::s3::Authenticator;

pub const API_PREFIX: &str = "/api/v1";

type Site = State<Arc<Shared>>;

pub struct Shared {
    config: Config,
    store: Store,
    auth: Authenticator,
    jobs: Jobs,
    audit: AuditLog,
    throughput: throughput::History,
    /// Cancelled when the server begins to shut down.
    stopping: CancellationToken,
}

fn api() -> Router<Arc<Shared>> {
    Router::new()
        .route("/status", get(archive::status))
        .route("/object", get(archive::object))
        .route("/flush", post(archive::flush))
        .route("/evict", post(archive::evict))
        .route("/restore", post(restore::start))
        .route("/check", post(archive::check))
        .route("/cartridges", get(archive::cartridges))
        .route("/keys", get(keys::list).post(keys::create))
        .route("/keys/{access_key}", axum::routing::delete(keys::revoke))
        .route("/cartridges/{barcode}/contents", get(browse::contents))
        .route("/buckets", get(browse::buckets))
        .route("/objects", get(browse::objects))
        .route("/queues", get(browse::queues))
        .route("/throughput", get(throughput::show))
        .route("/site", get(console::site))
        .route("/clock/confirm", post(clock::confirm))
        .route("/doubts", get(doubts::list))
        .route("/doubts/dismiss", post(doubts::dismiss))
        .route("/drive/clean", post(drives::clean))
        .route("/drive/enable", post(drives::enable))
        .route("/replication/sync", post(replication::sync))
        .route("/replication/abandon", post(replication::abandon))
        .route("/cartridges/assign", post(upkeep::assign))
        .route("/cartridges/import", post(upkeep::import))
        .route("/cartridges/{barcode}/eject", post(upkeep::eject))
        .route("/policies", get(upkeep::policies))
        .route("/policy", get(upkeep::policy).post(upkeep::set_policy))
        .route("/verify", post(upkeep::verify))
        .route("/damaged", get(upkeep::damaged))
        .route("/repack", post(upkeep::repack))
        .route("/import/ltfs", post(import::ltfs))
        .route("/import/site", post(import::other_site))
        .route("/import/release", post(import::release))
        .route("/jobs", get(jobs::list))
        .route("/jobs/{id}", get(jobs::show))
        .route("/audit", get(audit::list))
}

pub fn router(config: &Config, store: Store, auth: Authenticator, stopping: CancellationToken) -> Router {
    let audit = AuditLog::new(&config.data_dir);
    let site = Arc::new(Shared {
        config: config.clone(),
        store,
        auth,
        jobs: Jobs::default(),
        audit,
        throughput: throughput::History::default(),
        stopping,
    });
    tokio::spawn(throughput::sample(site.clone()));
    Router::new()
        .nest(API_PREFIX, api())
        .fallback(async || ApiError::not_found("the server has no such call; is it an older version?"))
        .layer(middleware::map_response(error::as_json))
        .layer(middleware::from_fn_with_state(site.clone(), guard::admit))
        // Routes from here on need no key.
        .merge(console::routes())
        .route("/metrics", get(monitoring::metrics))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(monitoring::ready))
        .layer(middleware::map_response(guard::restrict_browsers))
        .with_state(site)
}
