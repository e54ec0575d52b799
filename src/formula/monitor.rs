//! Who hears of a fit's progress.

use std::sync::Arc;

use crate::error::{Error, Result};
use crate::parameter::Parameters;

type Listener = dyn Fn(&str) -> bool + Send + Sync;

#[derive(Clone, Default)]
pub struct Monitor(Option<Arc<Listener>>);

impl Monitor {
    pub fn new(listener: impl Fn(&str) -> bool + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(listener)))
    }

    /// A monitor that names a stage before each message.
    pub fn during(&self, stage: &str) -> Self {
        let outer = self.clone();
        let stage = stage.to_owned();
        Self::new(move |message| outer.say(&format!("{stage}, {message}")).is_ok())
    }

    pub fn say(&self, message: &str) -> Result<()> {
        if self.0.as_ref().is_none_or(|listener| listener(message)) {
            Ok(())
        } else {
            Err(Error::Interrupted)
        }
    }
}

impl std::fmt::Debug for Monitor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Monitor")
    }
}

/// Where searches leave their progress. The key tells one search from another.
pub trait Checkpoint: Send + Sync + std::fmt::Debug {
    fn recall(&self, key: u32) -> Option<Parameters>;

    fn keep(&self, key: u32, at: &Parameters) -> Result<()>;
}
