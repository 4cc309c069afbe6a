use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum NodeState {
    Running,
    /// It shut down in good order.
    Stopped,
    /// It fell silent, and the others took over its work.
    Lost,
}
