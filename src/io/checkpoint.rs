//! A file in which searches keep their best parameters so far.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::config::Config;
use crate::error::{Result, input, require};
use crate::formula::Checkpoint;
use crate::parameter::Parameters;

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Contents {
    driftfield_checkpoint: BTreeMap<u32, Parameters>,
}

#[derive(Debug)]
struct File {
    path: PathBuf,
    /// With the time of the last write.
    contents: Mutex<(Contents, Option<Instant>)>,
}

impl Config {
    /// Keeps the search's progress in this file. A later fit of the same data
    /// and model resumes from it.
    ///
    /// ```
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// let path = std::env::temp_dir().join("driftfield-doc-checkpoint.json");
    /// # std::fs::remove_file(&path).ok();
    /// driftfield::fit(&data, &config.checkpoint(&path)?)?;
    /// assert!(path.exists());
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn checkpoint(self, path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        require!(
            super::stream::descriptor(path).is_none(),
            "a checkpoint must be a file, which {} is not: give another name",
            path.display()
        );
        let foreign = |_| {
            input!(
                "{}: this is not a checkpoint, or it is damaged: remove it, or \
                 give another name",
                path.display()
            )
        };
        let contents = if path.exists() {
            serde_json::from_str(&super::read_text(path)?).map_err(foreign)?
        } else {
            Contents::default()
        };
        Ok(Self {
            checkpoint: Some(Arc::new(File {
                path: path.into(),
                contents: Mutex::new((contents, None)),
            })),
            ..self
        })
    }
}

impl Checkpoint for File {
    fn recall(&self, key: u32) -> Option<Parameters> {
        self.contents
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .0
            .driftfield_checkpoint
            .get(&key)
            .cloned()
    }

    fn keep(&self, key: u32, at: &Parameters) -> Result<()> {
        let (contents, written) =
            &mut *self.contents.lock().unwrap_or_else(PoisonError::into_inner);
        contents.driftfield_checkpoint.insert(key, at.clone());
        if written.is_some_and(|written| written.elapsed() < Duration::from_millis(200)) {
            return Ok(());
        }
        *written = Some(Instant::now());
        super::write(&self.path, |out| Ok(serde_json::to_writer(out, contents)?))
    }
}

/// What is newer than the last write is saved when the work ends, however it
/// ends.
impl Drop for File {
    fn drop(&mut self) {
        if let Ok((contents, Some(_))) = self.contents.get_mut() {
            drop(super::write(&self.path, |out| {
                Ok(serde_json::to_writer(out, contents)?)
            }));
        }
    }
}
