//! The model file: JSON with a format version and a checksum.

use std::io::{self, Write};
use std::path::Path;
use std::sync::atomic::Ordering;

use serde::Deserialize;
use serde_json::value::RawValue;

use super::lock::Lock;
use crate::communicator::{Communicator, Ranks};
use crate::error::{Result, input, require};
use crate::formula::Formula;
use crate::model::{Checksum, Model, Origin, Stored};

const FORMAT: &str = "driftfield model";
/// Raise this when a file's meaning changes, migrate the older ones, and add a
/// fixture to `tests/fixtures`. A file of version 1 reads as one of version 2
/// with the fields that it lacks at their defaults. Version 3 holds a sum of
/// components, to which `model/stored.rs` migrates the one family of the
/// earlier two. Version 4 may hold an envelope, categories and readings that
/// were set aside, a response that is not Gaussian and fields at rest on a mesh.
/// One of version 3 reads as having none. Version 5 may hold a barrier and a
/// supplied wind on a grid. Version 6 may hold a time zone, units and a plane's place on the
/// Earth, and it packs long columns in blocks. `model/migration.rs` brings the earlier ones up to it.
const VERSION: u32 = 6;

#[derive(Deserialize)]
struct Envelope<'a> {
    version: u32,
    #[serde(borrow)]
    model: &'a RawValue,
    /// That of `model`.
    checksum: u32,
}

#[derive(Deserialize)]
struct Head {
    specification: Stored,
}

impl Origin {
    /// A pipe is no origin.
    fn new(path: &Path, contents: &[u8]) -> Option<Self> {
        Some(Self {
            path: path.canonicalize().ok().filter(|path| path.is_file())?,
            checksum: crc32fast::hash(contents).into(),
        })
    }

    fn checksum_of(path: &Path) -> Option<u32> {
        super::read(path).ok().map(|bytes| crc32fast::hash(&bytes))
    }
}

impl Model {
    /// Writes one file that holds all that is needed to predict. The file that the model was
    /// read from is not replaced if someone else has changed it since.
    ///
    /// ```
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// let path = std::env::temp_dir().join("driftfield-doc-save.json");
    /// model.save(&path)?;
    /// assert!(path.exists());
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        let _lock = Lock::of(path)?;
        if let Some(origin) = self.origin_at(path) {
            require!(
                Origin::checksum_of(path) == Some(origin.checksum.load(Ordering::Relaxed)),
                "{}: it has been changed since this model was read from it, and saving would \
                 lose that change: read it and update it again, or save under another name",
                path.display()
            );
        }
        self.write(path)
    }

    /// Saves the model that `make` gives, while every other writer of that file waits. So `make`
    /// can load the file and update it, and no update is lost.
    ///
    /// ```
    /// use driftfield::Model;
    ///
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// let path = std::env::temp_dir().join("driftfield-doc-save_in_turn.json");
    /// # driftfield::fit(&data, &config)?.save(&path)?;
    /// let next_day = Config::parse("data = { from = 1961-01-21, until = 1961-01-21 }")?;
    /// let model = Model::save_in_turn(&path, || {
    ///     Model::load(&path)?.configured(&next_day)?.update(&data, false)
    /// })?;
    /// assert_eq!(model.report().steps, 21);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn save_in_turn(
        path: impl AsRef<Path>,
        make: impl FnOnce() -> Result<Self>,
    ) -> Result<Self> {
        let _lock = Lock::of(path.as_ref())?;
        // No rank reads before the first has its turn.
        Communicator::world().agree(());
        let model = make()?;
        model.write(path.as_ref())?;
        Ok(model)
    }

    /// Its origin, if that is this file and this rank writes it.
    fn origin_at(&self, path: &Path) -> Option<&Origin> {
        let file = path.canonicalize().ok().filter(|_| Ranks::place().0 == 0)?;
        self.origin().filter(|origin| origin.path == file)
    }

    fn write(&self, path: &Path) -> Result<()> {
        // The rank that writes takes the others' rows as they come to them.
        if Ranks::place().0 > 0 && !self.sample.record.comm.is_alone() {
            self.write_json(&mut io::sink())
                .expect("a model has only text keys");
        }
        super::write(path, |out| {
            self.write_json(out).and_then(|()| writeln!(out))
        })?;
        if let Some(origin) = self.origin_at(path) {
            let checksum = Origin::checksum_of(path).unwrap_or_default();
            origin.checksum.store(checksum, Ordering::Relaxed);
        }
        Ok(())
    }

    fn write_json(&self, out: &mut dyn Write) -> io::Result<()> {
        write!(out, r#"{{"format":"{FORMAT}","version":{VERSION},"model":"#)?;
        let checksum = Checksum::writing(&mut *out, self)?;
        write!(out, r#","checksum":{checksum}}}"#)
    }

    /// Reads a file that this or any earlier release wrote.
    ///
    /// ```
    /// use driftfield::{Model, Targets};
    ///
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// let path = std::env::temp_dir().join("driftfield-doc-load.json");
    /// # model.save(&path)?;
    /// let model = Model::load(&path)?;
    /// assert_eq!(model.forecast(1, &Targets::Stations)?.rows(), 12);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        Self::load_with(path, &Formula::new())
    }

    /// Reads a model that has components, a likelihood or a domain from outside
    /// this crate. The file holds their names and their parameters, and this
    /// formula supplies their code. `examples/sea_breeze.rs` shows it.
    ///
    /// ```
    /// use driftfield::Model;
    ///
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// let formula = config.formula()?;
    /// let path = std::env::temp_dir().join("driftfield-doc-load_with.json");
    /// formula.fit(&data)?.save(&path)?;
    /// assert_eq!(Model::load_with(&path, &formula)?.report().steps, 20);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn load_with(path: impl AsRef<Path>, formula: &Formula) -> Result<Self> {
        let path = path.as_ref();
        let bytes = super::read(path)?;
        let origin = Origin::new(path, &bytes);
        let model = Self::parse(&super::decode(bytes), None, formula);
        Ok(model
            .map_err(|error| error.within(path.display()))?
            .with_origin(origin))
    }

    /// The text of the model file.
    pub fn to_json(&self) -> String {
        let mut text = Vec::new();
        self.write_json(&mut text)
            .expect("a model has only text keys");
        String::from_utf8(text).expect("JSON is UTF-8")
    }

    /// A model from the text of its file.
    ///
    /// ```
    /// use driftfield::Model;
    ///
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// let copy = Model::from_json(&model.to_json())?;
    /// assert_eq!(copy.report().parameters, model.report().parameters);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn from_json(text: &str) -> Result<Self> {
        Self::parse(text, None, &Formula::new())
    }

    /// `checksum` is that of the whole model, if some of it was left out of the
    /// text.
    pub(super) fn parse(text: &str, checksum: Option<u32>, formula: &Formula) -> Result<Self> {
        let damaged = |cause: &dyn std::fmt::Display| {
            input!(
                "the model file is damaged ({cause}): restore it from a copy, \
                 or fit again"
            )
        };
        let head: String = text.chars().take(200).collect();
        require!(
            head.contains(FORMAT),
            "this is not a model file: make one with `driftfield fit DATA \
             --out MODEL`"
        );
        let envelope: Envelope = serde_json::from_str(text).map_err(|cause| damaged(&cause))?;
        require!(
            envelope.version <= VERSION,
            "the model file has version {}, and this release reads up to \
             {VERSION}: upgrade driftfield",
            envelope.version
        );
        let checksum = checksum.unwrap_or_else(|| Checksum::of(envelope.model.get().as_bytes()));
        if envelope.version == 0 || envelope.checksum != checksum {
            return Err(damaged(&"its checksum does not match"));
        }
        let text = envelope.model.get();
        let mut model: Self = serde_json::from_str(text).or_else(|cause| {
            // The specification may need the formula. The rest is then read
            // around one that needs nothing.
            let Head { specification } = serde_json::from_str(text).map_err(|_| damaged(&cause))?;
            let specification = specification.restore(formula)?;
            let mut rest: serde_json::Value =
                serde_json::from_str(text).map_err(|cause| damaged(&cause))?;
            rest["specification"] = serde_json::json!(Stored::empty());
            let rest = serde_json::from_value(rest).map_err(|cause| damaged(&cause))?;
            Result::Ok(Self {
                specification,
                ..rest
            })
        })?;
        let Self {
            specification,
            report,
            sample,
            solver,
            ..
        } = &mut model;
        specification
            .check(&report.parameters, sample.record.clock.step())
            .map_err(|cause| damaged(&cause))?;
        solver.solvers = formula.solver.solvers.clone();
        if envelope.version < 3 {
            report.set_fields(specification, &sample.record)?;
        }
        if envelope.version < 6 {
            model.migrate_to_version_6();
        }
        Ok(model)
    }
}
