//! TLS with a certificate that is read again when its files change.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

use crate::config::TlsConfig;
use crate::model::with_causes;

const CHECK_EVERY: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("cannot read {}", .0.display())]
    Read(PathBuf, #[source] std::io::Error),
    #[error("{} holds no {} in PEM format", .0.display(), .1)]
    Pem(PathBuf, &'static str),
    #[error("cannot use the certificate in {} with the key in {}", .0.certificate.display(), .0.key.display())]
    Unusable(TlsConfig, #[source] rustls::Error),
}

#[derive(Clone)]
pub struct Tls {
    files: Arc<TlsConfig>,
    state: Arc<Mutex<State>>,
}

struct State {
    acceptor: TlsAcceptor,
    /// What the files held at the last check, usable or not.
    seen: Option<Pem>,
    checked: Instant,
}

#[derive(PartialEq)]
struct Pem {
    certificate: Vec<u8>,
    key: Vec<u8>,
}

impl Tls {
    pub fn load(files: &TlsConfig) -> Result<Self, TlsError> {
        let pem = Pem::read(files)?;
        let state = State { acceptor: pem.acceptor(files)?, seen: Some(pem), checked: Instant::now() };
        Ok(Self { files: Arc::new(files.clone()), state: Arc::new(Mutex::new(state)) })
    }

    /// For one new connection. Those that are open keep the certificate that they began with.
    pub(super) async fn acceptor(&self) -> TlsAcceptor {
        if self.claim_check() {
            let this = self.clone();
            let _ = tokio::task::spawn_blocking(move || this.reload()).await;
        }
        self.state.lock().acceptor.clone()
    }

    fn claim_check(&self) -> bool {
        let mut state = self.state.lock();
        let due = state.checked.elapsed() >= CHECK_EVERY;
        if due {
            state.checked = Instant::now();
        }
        due
    }

    /// A renewal replaces two files one after the other, so a pair that does not fit is expected and leaves the old one.
    fn reload(&self) {
        let pem = Pem::read(&self.files);
        let mut state = self.state.lock();
        if pem.as_ref().ok() == state.seen.as_ref() {
            return;
        }
        state.seen = None;
        match pem.and_then(|pem| state.seen.insert(pem).acceptor(&self.files)) {
            Ok(acceptor) => {
                state.acceptor = acceptor;
                tracing::info!("loaded a new TLS certificate");
            }
            Err(error) => tracing::warn!(error = with_causes(&error), "keeping the previous TLS certificate"),
        }
    }
}

impl Pem {
    fn read(files: &TlsConfig) -> Result<Self, TlsError> {
        let read = |path: &Path| std::fs::read(path).map_err(|error| TlsError::Read(path.to_owned(), error));
        Ok(Self { certificate: read(&files.certificate)?, key: read(&files.key)? })
    }

    fn acceptor(&self, files: &TlsConfig) -> Result<TlsAcceptor, TlsError> {
        let chain = CertificateDer::pem_slice_iter(&self.certificate).collect::<Result<Vec<_>, _>>();
        let chain = chain.ok().filter(|chain| !chain.is_empty());
        let chain = chain.ok_or_else(|| TlsError::Pem(files.certificate.clone(), "certificate"))?;
        let key = PrivateKeyDer::from_pem_slice(&self.key);
        let key = key.map_err(|_| TlsError::Pem(files.key.clone(), "unencrypted private key"))?;
        let provider = CryptoProvider::get_default().ok_or_else(|| rustls::Error::General("no cryptography".into()));
        let config = provider.and_then(|provider| {
            let builder =
                ServerConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions()?;
            builder.with_no_client_auth().with_single_cert(chain, key)
        });
        let mut config = config.map_err(|error| TlsError::Unusable(files.clone(), error))?;
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        Ok(Arc::new(config).into())
    }
}
