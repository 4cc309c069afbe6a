//! Starting afresh after this node has lost its place in the site.

use std::env;
use std::os::unix::process::CommandExt;
use std::process::Command;

use tokio_util::sync::CancellationToken;

use crate::objects::Store;

/// Nothing that the process knows can be trusted then, so it becomes a new one and recovers as from a crash.
pub(super) async fn when_fenced(store: Store, stopping: CancellationToken) {
    if stopping.run_until_cancelled(store.fenced()).await.is_none() {
        return;
    }
    tracing::error!("this node lost touch with the site, and its work has passed on; starting afresh");
    let error = match env::current_exe() {
        Ok(program) => Command::new(program).args(env::args_os().skip(1)).exec(),
        Err(error) => error,
    };
    tracing::error!(%error, "it cannot start itself again, and exits");
    std::process::exit(1);
}
