//! One run of the command: its settings, and where its words go.

use std::fmt::Display;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use driftfield::{
    Config, Data, Error, Model, Ranks, Report, Result, Table, TableWriter, is_standard_output,
    printable,
};

use serde::Serialize;

use super::options::Common;
use super::progress::Progress;

pub struct Session {
    pub common: Common,
    progress: Progress,
    /// Whether a file goes to standard output, so that words must go to standard error.
    is_output_taken: AtomicBool,
}

impl Session {
    pub fn new(common: Common) -> Self {
        Self {
            common,
            progress: Progress::new(),
            is_output_taken: false.into(),
        }
    }

    pub fn run(&self, work: impl FnOnce() -> Result<()> + Send) -> Result<()> {
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(self.common.threads.map_or(0, usize::from))
            .build();
        let pool = pool.map_err(|cause| {
            Error::Numerical(format!(
                "cannot start the threads: {cause}. Try --threads 1"
            ))
        })?;
        self.progress.during(|| pool.install(work))
    }

    pub fn config(&self) -> Result<Config> {
        self.configure(
            self.common
                .config
                .as_ref()
                .map_or(Ok(Config::default()), Config::read)?,
        )
    }

    /// A configuration with the command line's settings on top.
    pub fn configure(&self, config: Config) -> Result<Config> {
        let Common {
            value,
            from,
            until,
            seed,
            set,
            ..
        } = &self.common;
        let texts = [("value", value), ("from", from), ("until", until)];
        let texts = texts
            .into_iter()
            .filter_map(|(key, text)| Some(format!("data.{key}={}", text.as_ref()?)));
        let mut assignments = set
            .iter()
            .cloned()
            .chain(texts)
            .chain(seed.map(|seed| format!("solver.seed={seed}")))
            .chain(
                self.common
                    .parameter_uncertainty
                    .then(|| "solver.parameter_uncertainty=true".into()),
            );
        let mut config =
            assignments.try_fold(config, |config, assignment| config.set(&assignment))?;
        for path in &self.common.guidance {
            config = config.with_guidance(self.data(&[path])?);
        }
        for path in &self.common.with {
            config = config.with_readings(self.data(&[path])?);
        }
        Ok(self.progress.watch.over(config))
    }

    /// The rows of some files, one after another.
    pub fn data(&self, paths: &[impl AsRef<Path>]) -> Result<Data> {
        self.progress.watch.begin("reading");
        self.with_stations(Data::open(paths)?)
    }

    /// The same for `fit` and `loglik`, which let each rank read a share of one
    /// file's rows.
    pub fn shared_data(&self, paths: &[PathBuf], config: &Config) -> Result<Data> {
        let ([path], 2..) = (paths, Ranks::place().1) else {
            return self.data(paths);
        };
        self.progress.watch.begin("reading");
        self.with_stations(Data::read_shared(path, config)?)
    }

    fn with_stations(&self, data: Data) -> Result<Data> {
        Ok(match &self.common.stations {
            Some(stations) => data.with_stations(Table::read(stations)?),
            None => data,
        })
    }

    /// Whether a file starts as a model file does.
    pub fn is_model(path: &Path) -> bool {
        let mut head = Vec::new();
        let read = path.is_file()
            && std::fs::File::open(path)
                .and_then(|file| file.take(200).read_to_end(&mut head))
                .is_ok();
        read && (String::from_utf8_lossy(&head).contains("driftfield model")
            || Self::ends_in(path, &["json"]))
    }

    pub fn ends_in(path: &Path, endings: &[&str]) -> bool {
        path.extension().is_some_and(|ending| {
            endings
                .iter()
                .any(|known| ending.eq_ignore_ascii_case(known))
        })
    }

    pub fn model(&self, path: &Path) -> Result<Model> {
        self.progress.watch.begin("reading");
        Model::load_shared(path)?.configured(&self.config()?)
    }

    /// Fails now, and not after long work, if an output cannot be written or
    /// would replace an input.
    pub fn check_output(&self, output: &Path, inputs: &[impl AsRef<Path>]) -> Result<()> {
        let mut inputs = inputs.iter().map(AsRef::as_ref).chain(
            [&self.common.stations, &self.common.config]
                .into_iter()
                .flatten()
                .chain(&self.common.guidance)
                .chain(&self.common.with)
                .map(AsRef::as_ref),
        );
        if output.canonicalize().is_ok_and(|output| {
            output.is_file()
                && inputs.any(|input| input.canonicalize().is_ok_and(|input| input == output))
        }) {
            return Err(Error::Input(format!(
                "{} is an input of this command: give the output another name",
                output.display()
            )));
        }
        self.is_output_taken
            .fetch_or(is_standard_output(output), Ordering::Relaxed);
        TableWriter::create(output).map(drop)
    }

    /// The same for a file whose name has one of these endings, or none.
    pub fn check_format(
        &self,
        output: Option<&PathBuf>,
        endings: &[&str],
        inputs: &[impl AsRef<Path>],
    ) -> Result<()> {
        match output {
            Some(output) if output.extension().is_none() => self.check_output(output, inputs),
            _ => self.check_ending(output, endings, inputs),
        }
    }

    /// The same for a file that has no default format, such as a figure.
    pub fn check_ending(
        &self,
        output: Option<&PathBuf>,
        endings: &[&str],
        inputs: &[impl AsRef<Path>],
    ) -> Result<()> {
        let Some(output) = output else { return Ok(()) };
        if !Self::ends_in(output, endings) {
            return Err(Error::Input(format!(
                "{}: the name must end in .{}",
                output.display(),
                endings.join(" or .")
            )));
        }
        self.check_output(output, inputs)
    }

    pub fn note(&self, notes: &[String]) {
        self.progress.aside(|| {
            notes
                .iter()
                .filter(|_| Ranks::place().0 == 0)
                .for_each(|note| eprintln!("note: {}", printable(note)))
        });
    }

    /// A report's notes, and one more if the ranks were of no use.
    pub fn note_report(&self, report: &Report) {
        self.note(&report.notes);
        if Ranks::place().1 > 1 && report.engine != "matrix-free" {
            self.note(&[format!(
                "every rank repeated the work of the {} engine: the ranks \
                 share only solver.engine=matrix-free",
                report.engine
            )]);
        }
    }

    /// Prints a result on standard output, as text or as JSON.
    pub fn print(&self, text: impl Display, json: impl Serialize) -> Result<()> {
        if Ranks::place().0 > 0 {
            return Ok(());
        }
        let text = if self.common.json {
            serde_json::to_string_pretty(&json).expect("results have only text keys")
        } else {
            text.to_string()
        };
        let text = printable(text.trim_end());
        let write = || match self.is_output_taken.load(Ordering::Relaxed) {
            true => writeln!(std::io::stderr(), "{text}"),
            false => writeln!(std::io::stdout(), "{text}"),
        };
        match self.progress.aside(write) {
            Err(cause) if cause.kind() != std::io::ErrorKind::BrokenPipe => Err(Error::Numerical(
                format!("cannot write the result: {cause}"),
            )),
            _ => Ok(()),
        }
    }

    fn wrote(&self, path: &Path, rows: usize) -> Result<()> {
        self.print(
            format_args!("Wrote {rows} rows to {}", path.display()),
            serde_json::json!({ "out": path.to_string_lossy(), "rows": rows }),
        )
    }

    /// Writes the tables that `work` hands over, one under another.
    pub fn stream(
        &self,
        path: &Path,
        work: impl FnOnce(&mut dyn FnMut(Table) -> Result<()>) -> Result<()>,
    ) -> Result<()> {
        let mut writer = TableWriter::create(path)?;
        let mut rows = 0;
        work(&mut |table| {
            self.note(table.notes());
            rows += table.rows();
            writer.append(&table)
        })?;
        writer.finish()?;
        self.wrote(path, rows)
    }

    pub fn write(&self, table: &Table, path: &Path) -> Result<()> {
        self.note(table.notes());
        self.progress.watch.begin("writing");
        table.write(path)?;
        self.wrote(path, table.rows())
    }
}
