mod banner;
mod restart;

use std::io::ErrorKind;
use std::net::SocketAddr;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::lock::DataLock;
use super::{Context, Failure, logging};
use crate::config::{Config, RootKey};
use crate::objects::Store;
use crate::s3::server::{self, Limits, Security};
use crate::{admin, s3};

const LISTEN_QUEUE: u32 = 4096;
const ADMIN_CONNECTIONS: usize = 256;
/// Enough to fill any disk's queue. Each has a stack and a heap of its own, and a burst would start 512.
const BLOCKING_THREADS: usize = 96;

/// Run the server
///
/// With no configuration it keeps everything in ./tapewell-data, uses a virtual library, and listens on loopback only.
/// SIGTERM or Ctrl-C syncs the tapes and returns the cartridges to their slots.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tapewell serve
  tapewell serve --config /etc/tapewell/tapewell.toml")]
pub struct Args {}

impl Args {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        let config = context.config()?;
        let _lock = DataLock::take(&config.data_dir)?;
        logging::start(&config.log);
        raise_open_file_limit();
        tokio::runtime::Builder::new_multi_thread()
            .enable_all()
            .max_blocking_threads(BLOCKING_THREADS)
            .build()?
            .block_on(serve(&config))
    }
}

async fn serve(config: &Config) -> Result<(), Failure> {
    let stopping = watch_for_signals()?;
    // What can be refused at once comes before the library is touched.
    let (s3_listener, admin_listener) =
        (listen("listen", config.listen)?, listen("admin_listen", config.admin_listen)?);
    RootKey::find(&config.data_dir)?;
    let (s3_security, admin_security) = Security::of_ports(config.tls.as_ref())?;

    let store = Store::open(config).await?;
    tokio::spawn(restart::when_fenced(store.clone(), stopping.clone()));
    let admin_stopping = CancellationToken::new();
    let serving = async {
        let _senders = s3::webhooks::start(&store, &config.webhooks)?;
        // Only now, so that a start that fails does not use up the one showing of a new key.
        let (key, origin) = RootKey::find_or_generate(&config.data_dir)?;
        let auth = s3::Authenticator::new(&key.access_key, &key.secret_key).with_keys_of(store.clone());
        banner::print(config, &key, origin);
        let router = admin::router(config, store.clone(), auth.clone(), stopping.clone());
        let limits = Limits { connections: ADMIN_CONNECTIONS, ..Limits::default() };
        let admin = tokio::spawn(server::serve(admin_listener, router, admin_security, limits, admin_stopping.clone()));
        let service = s3::Service::new(store.clone(), auth, &config.s3);
        server::serve(s3_listener, service, s3_security, Limits::from(&config.s3), stopping.clone()).await;
        Ok::<_, Failure>(admin)
    };
    let admin = serving.await;
    // The admin port stays up meanwhile, so that `status` shows what the drives are still doing.
    store.shutdown().await;
    admin_stopping.cancel();
    admin?.await?;
    tracing::info!("stopped");
    Ok(())
}

fn listen(key: &str, address: SocketAddr) -> Result<TcpListener, Failure> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() };
    let listener = socket.and_then(|socket| {
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(LISTEN_QUEUE)
    });
    listener.map_err(|error| {
        let cause = match error.kind() {
            ErrorKind::AddrInUse => "another program is listening there".to_owned(),
            _ => error.to_string(),
        };
        let variable = key.to_uppercase();
        Failure::new(format_args!("cannot listen on {address}: {cause}; set `{key}` or TAPEWELL_{variable}"))
    })
}

/// The first signal asks for a clean stop. Only Ctrl-C forces one, since supervisors may send SIGTERM twice.
fn watch_for_signals() -> Result<CancellationToken, Failure> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    // Handled and ignored, so that a closed terminal does not stop a drive in mid-write.
    let _hangup = signal(SignalKind::hangup())?;
    let stopping = CancellationToken::new();
    let stop = stopping.clone();
    tokio::spawn(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        tracing::info!("stopping: syncing the tapes and returning the cartridges; Ctrl-C again quits at once");
        stop.cancel();
        interrupt.recv().await;
        tracing::warn!("quitting at once; the next start recovers the cartridges that are in drives");
        std::process::exit(1);
    });
    Ok(stopping)
}

/// Each connection and each open cache file takes a descriptor, and the usual soft limit is 1,024.
fn raise_open_file_limit() {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::warn!(%error, limit = limit.current, "cannot raise the limit on open files");
    }
}
