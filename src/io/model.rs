//! The model file: JSON with a format version and a checksum.

use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::error::{Result, input, require};
use crate::model::Model;

const FORMAT: &str = "driftfield model";
/// Raise this when a file's meaning changes, migrate the older ones, and add a fixture to `tests/fixtures`.
/// Version 2 adds fields and families, and a file of version 1 reads with those fields at their defaults.
const VERSION: u32 = 2;

#[derive(Serialize, Deserialize)]
struct Envelope<'a> {
    format: String,
    version: u32,
    /// The CRC-32 of the text of `model`, without its white space.
    checksum: u32,
    #[serde(borrow)]
    model: &'a RawValue,
}

fn checksum(model: &RawValue) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    model.get().split_ascii_whitespace().for_each(|part| hasher.update(part.as_bytes()));
    hasher.finalize()
}

impl Model {
    /// Writes one file that holds all that is needed to predict.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        super::write(path.as_ref(), |out| writeln!(out, "{}", self.to_json()))
    }

    /// Reads a file that this or any earlier release wrote.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        Self::from_json(&super::read_text(path.as_ref())?)
            .map_err(|error| error.within(path.as_ref().display()))
    }

    /// The text of the model file.
    pub fn to_json(&self) -> String {
        let model = serde_json::value::to_raw_value(self).expect("a model has only text keys");
        let envelope =
            Envelope { format: FORMAT.into(), version: VERSION, checksum: checksum(&model), model: &model };
        serde_json::to_string(&envelope).expect("a model has only text keys")
    }

    /// A model from the text of its file.
    pub fn from_json(text: &str) -> Result<Self> {
        let damaged = |cause: &dyn std::fmt::Display| {
            input!("the model file is damaged ({cause}): restore it from a copy, or fit again")
        };
        let head: String = text.chars().take(200).collect();
        require!(
            head.contains(FORMAT),
            "this is not a model file: make one with `driftfield fit DATA --out MODEL`"
        );
        let envelope: Envelope = serde_json::from_str(text).map_err(|cause| damaged(&cause))?;
        require!(
            envelope.version <= VERSION,
            "the model file has version {}, and this release reads up to {VERSION}: upgrade driftfield",
            envelope.version
        );
        if envelope.version == 0 || envelope.checksum != checksum(envelope.model) {
            return Err(damaged(&"its checksum does not match"));
        }
        serde_json::from_str(envelope.model.get()).map_err(|cause| damaged(&cause))
    }
}
