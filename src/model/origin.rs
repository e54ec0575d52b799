//! The file that a model was read from.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use serde::{Deserialize, Serialize};

use super::Model;

/// The file that a model was read from, and what it held when that model, or one made from it,
/// last read or wrote it. [`Model::save`] refuses to replace anything else there.
#[derive(Debug, Serialize, Deserialize)]
pub struct Origin {
    pub(crate) path: PathBuf,
    pub(crate) checksum: AtomicU32,
}

impl Model {
    /// Where it was read from, which [`Model::to_json`] leaves out.
    pub fn origin(&self) -> Option<&Origin> {
        self.origin.as_deref()
    }

    /// Gives a model back the origin that it had before it was turned into text.
    pub fn with_origin(self, origin: Option<Origin>) -> Self {
        Self {
            origin: origin.map(Arc::new),
            ..self
        }
    }
}
