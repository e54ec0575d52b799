//! The model file: JSON with a format version and a checksum.

use std::io::{self, Write};
use std::path::Path;

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::error::{Result, input, require};
use crate::model::{Checksum, Model};
use crate::team::Ranks;

const FORMAT: &str = "driftfield model";
/// Raise this when a file's meaning changes, migrate the older ones, and add a fixture to `tests/fixtures`.
/// Version 2 adds fields and families, and a file of version 1 reads with those fields at their defaults.
const VERSION: u32 = 2;

#[derive(Deserialize)]
struct Envelope<'a> {
    version: u32,
    #[serde(borrow)]
    model: &'a RawValue,
    /// That of `model`.
    checksum: u32,
}

impl Model {
    /// Writes one file that holds all that is needed to predict.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        // The rank that writes takes the others' rows as they come to them.
        if Ranks::place().0 > 0 && !self.sample.record.team.is_alone() {
            self.write_json(&mut io::sink()).expect("a model has only text keys");
        }
        super::write(path.as_ref(), |out| self.write_json(out).and_then(|()| writeln!(out)))
    }

    fn write_json(&self, out: &mut dyn Write) -> io::Result<()> {
        write!(out, r#"{{"format":"{FORMAT}","version":{VERSION},"model":"#)?;
        let checksum = Checksum::writing(&mut *out, self)?;
        write!(out, r#","checksum":{checksum}}}"#)
    }

    /// Reads a file that this or any earlier release wrote.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        Self::from_json(&super::read_text(path.as_ref())?)
            .map_err(|error| error.within(path.as_ref().display()))
    }

    /// The text of the model file.
    pub fn to_json(&self) -> String {
        let mut text = Vec::new();
        self.write_json(&mut text).expect("a model has only text keys");
        String::from_utf8(text).expect("JSON is UTF-8")
    }

    /// A model from the text of its file.
    pub fn from_json(text: &str) -> Result<Self> {
        Self::parse(text, None)
    }

    /// `checksum` is that of the whole model, if some of it was left out of the text.
    pub(super) fn parse(text: &str, checksum: Option<u32>) -> Result<Self> {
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
        let checksum = checksum.unwrap_or_else(|| Checksum::of(envelope.model.get().as_bytes()));
        if envelope.version == 0 || envelope.checksum != checksum {
            return Err(damaged(&"its checksum does not match"));
        }
        serde_json::from_str(envelope.model.get()).map_err(|cause| damaged(&cause))
    }
}
