//! What R can ask of the library.

use std::collections::HashMap;
use std::fs::File;
use std::io::BufReader;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use driftfield::{
    Aggregation, Bins, Config, Data, Error, Model, Regions, Result, Simulation, Split, Statistic,
    Table, Targets, Watch,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

#[derive(Deserialize)]
struct Call {
    #[serde(flatten)]
    verb: Verb,
    #[serde(flatten)]
    options: Options,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Options {
    /// Files that stand for the tables of these names.
    data: Vec<PathBuf>,
    guidance: Vec<PathBuf>,
    others: Vec<PathBuf>,
    stations: Option<PathBuf>,
    grid: Option<(usize, usize)>,
    config: Option<PathBuf>,
    settings: Vec<String>,
    fix: Vec<String>,
    checkpoint: Option<PathBuf>,
    /// Zero for every core.
    threads: usize,
}

#[derive(Deserialize)]
#[serde(tag = "verb", rename_all = "snake_case")]
enum Verb {
    Fit,
    Check,
    Validate {
        split: Split,
        quantiles: Vec<f64>,
        total: bool,
        weight: Option<String>,
    },
    Compare {
        split: Split,
        models: Vec<String>,
    },
    Variogram {
        bins: Bins,
        fit: bool,
    },
    Read {
        path: PathBuf,
    },
    Write {
        path: PathBuf,
        origin: Option<String>,
    },
    /// With `steps`, a forecast.
    Predict {
        steps: Option<usize>,
        now: Option<String>,
        quantiles: Vec<f64>,
        by_component: bool,
    },
    Simulate {
        steps: Option<usize>,
        members: usize,
        conditional: bool,
        noisy: bool,
    },
    Aggregate {
        regions: Option<PathBuf>,
        weight: Option<String>,
        total: bool,
        steps: Option<usize>,
        quantiles: Vec<f64>,
        now: Option<String>,
    },
    Update {
        keep_history: bool,
        replace: bool,
        remove: bool,
    },
    /// With `pixels`, the figure is read back from its PNG file.
    Draw {
        figure: String,
        path: PathBuf,
        steps: usize,
        pixels: bool,
    },
}

#[derive(Default)]
pub struct Answer {
    pub values: Value,
    pub tables: Vec<Table>,
}

pub struct Request {
    call: Call,
    model: String,
    tables: HashMap<String, Table>,
}

/// The file that a model was read from, as text that R keeps for `Verb::Write`.
fn origin(model: &Model) -> Option<String> {
    serde_json::to_string(model.origin()?).ok()
}

fn of_model(model: &Model) -> Result<Answer> {
    let report = model.report();
    let text = driftfield::printable(&report.to_string());
    Ok(Answer {
        values: json!({ "file": model.to_json(), "report": report, "text": text, "origin": origin(model) }),
        tables: vec![model.covariance()?],
    })
}

/// What a command prints, as text and as JSON, with its table.
fn of_result(result: &(impl ToString + Serialize), table: Table) -> Answer {
    Answer {
        values: json!({ "result": result, "text": driftfield::printable(&result.to_string()) }),
        tables: vec![table],
    }
}

/// The model of some text. R holds a model as its text, so the last one that was parsed is kept.
fn parsed(text: &str) -> Result<Model> {
    static LAST: Mutex<Option<(String, Model)>> = Mutex::new(None);
    let mut last = LAST.lock().unwrap_or_else(PoisonError::into_inner);
    let own = match last.take().filter(|own| own.0 == text) {
        Some(own) => own,
        None => (text.into(), Model::from_json(text)?),
    };
    Ok(last.insert(own).1.clone())
}

fn of_tables(tables: Vec<Table>) -> Answer {
    Answer {
        tables,
        ..Answer::default()
    }
}

/// A picture's size, and its pixels by rows as R's native rasters hold them.
fn pixels(path: &Path) -> std::result::Result<Value, png::DecodingError> {
    let mut decoder = png::Decoder::new(BufReader::new(File::open(path)?));
    decoder.set_transformations(png::Transformations::normalize_to_color8());
    let mut reader = decoder.read_info()?;
    let mut bytes = vec![0; reader.output_buffer_size().unwrap_or_default()];
    let frame = reader.next_frame(&mut bytes)?;
    let colours = bytes.chunks_exact(frame.color_type.samples());
    let opaque =
        Vec::from_iter(colours.map(|own| i32::from_le_bytes([own[0], own[1], own[2], u8::MAX])));
    Ok(json!({ "size": [frame.height, frame.width], "pixels": opaque }))
}

impl Request {
    pub fn new(call: &str, model: &str, tables: HashMap<String, Table>) -> Result<Self> {
        let refused = |cause: toml::de::Error| {
            Error::Input(format!("an argument is wrong: {}", cause.message()))
        };
        Ok(Self {
            call: toml::from_str(call).map_err(refused)?,
            model: model.into(),
            tables,
        })
    }

    pub fn run(self, watch: &Watch) -> Result<Answer> {
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(self.call.options.threads)
            .build();
        let pool =
            pool.map_err(|cause| Error::Numerical(format!("cannot start the threads: {cause}")))?;
        watch.begin("reading");
        pool.install(|| self.answer(&watch.over(self.config()?)))
    }

    fn config(&self) -> Result<Config> {
        let Options {
            config,
            settings,
            fix,
            checkpoint,
            ..
        } = &self.call.options;
        let config = config
            .as_ref()
            .map(Config::read)
            .transpose()?
            .unwrap_or_default();
        let config = settings
            .iter()
            .try_fold(config, |config, setting| config.set(setting))?;
        let config = self
            .sources("guidance", &self.call.options.guidance)?
            .into_iter()
            .fold(config, Config::with_guidance);
        let config = self
            .sources("others", &self.call.options.others)?
            .into_iter()
            .fold(config, Config::with_readings);
        checkpoint
            .iter()
            .try_fold(config.fix(fix), Config::checkpoint)
    }

    /// The table of this name, or each of some files.
    fn sources(&self, name: &str, files: &[PathBuf]) -> Result<Vec<Data>> {
        let table = self
            .tables
            .get(name)
            .map(|table| Ok(Data::new(table.clone())));
        table
            .into_iter()
            .chain(files.iter().map(|file| Data::open([file])))
            .collect()
    }

    fn data(&self) -> Result<Option<Data>> {
        let options = &self.call.options;
        let data = match self.tables.get("data") {
            Some(table) => Data::new(table.clone()),
            None if options.data.is_empty() => return Ok(None),
            None => Data::open(&options.data)?,
        };
        let read = options.stations.as_ref().map(Table::read).transpose()?;
        let stations = read.or_else(|| self.tables.get("stations").cloned());
        Ok(Some(stations.into_iter().fold(data, Data::with_stations)))
    }

    fn readings(&self) -> Result<Data> {
        self.data()?
            .ok_or_else(|| Error::Input("there are no data: give a data frame or a file".into()))
    }

    fn targets(&self) -> Result<Targets> {
        match (self.data()?, self.call.options.grid) {
            (Some(_), Some(_)) => Err(Error::Input("give newdata or a grid, not both".into())),
            (Some(data), None) => Ok(Targets::At(data)),
            (None, Some((east, north))) => Ok(Targets::Grid(east, north)),
            (None, None) => Ok(Targets::Stations),
        }
    }

    fn answer(&self, config: &Config) -> Result<Answer> {
        let model = || parsed(&self.model)?.configured(config);
        match &self.call.verb {
            Verb::Fit => of_model(&driftfield::fit(&self.readings()?, config)?),
            Verb::Check => {
                let check = driftfield::check(&self.readings()?, config)?;
                Ok(of_result(&check, check.suspects.clone()))
            }
            Verb::Validate {
                split,
                quantiles,
                total,
                weight,
            } => {
                let mut config = config.clone().with_quantiles(quantiles)?;
                if *total || weight.is_some() {
                    config = config.with_total(weight.as_deref());
                }
                let validation = driftfield::validate(&self.readings()?, &config, split)?;
                Ok(of_result(&validation, validation.predictions.clone()))
            }
            Verb::Compare { split, models } => {
                let models = models
                    .iter()
                    .map(|name| config.named(name))
                    .collect::<Result<Vec<_>>>()?;
                let comparison = driftfield::compare(&self.readings()?, &models.concat(), split)?;
                Ok(of_result(&comparison, comparison.scores()?))
            }
            Verb::Variogram { bins, fit } => {
                let variogram = driftfield::variogram(&self.readings()?, config, bins, *fit)?;
                Ok(of_result(&variogram, variogram.table.clone()))
            }
            Verb::Read { path } => of_model(&Model::load(path)?),
            Verb::Write { path, origin: own } => {
                let own = own
                    .as_ref()
                    .and_then(|text| serde_json::from_str(text).ok());
                let model = model()?.with_origin(own);
                model.save(path)?;
                Ok(Answer {
                    values: json!({ "origin": origin(&model) }),
                    ..Answer::default()
                })
            }
            Verb::Predict {
                steps,
                now,
                quantiles,
                by_component,
            } => {
                let mut model = model()?.with_quantiles(quantiles)?;
                if let Some(now) = now {
                    model = model.with_now(now)?;
                }
                if *by_component {
                    model = model.by_component();
                }
                let table = match steps {
                    Some(steps) => model.forecast(*steps, &self.targets()?),
                    None => model.predict(&self.targets()?),
                };
                Ok(of_tables(vec![table?]))
            }
            &Verb::Simulate {
                steps,
                members,
                conditional,
                noisy,
            } => {
                let mut simulation = Simulation::default();
                simulation.targets = self.targets()?;
                simulation.steps = steps;
                simulation.members = members;
                simulation.conditional = conditional;
                simulation.noisy = noisy;
                let mut tables = Vec::new();
                model()?.simulate(&simulation, |table| {
                    tables.push(table);
                    Ok(())
                })?;
                Ok(of_tables(tables))
            }
            Verb::Aggregate {
                regions,
                weight,
                total,
                steps,
                quantiles,
                now,
            } => {
                let mut aggregation = Aggregation::default();
                aggregation.cells = self.data()?;
                aggregation.regions = regions.as_ref().map(Regions::read).transpose()?;
                aggregation.weight = weight.clone();
                aggregation.statistic = if *total {
                    Statistic::Total
                } else {
                    Statistic::Mean
                };
                aggregation.steps = *steps;
                let model = model()?.with_quantiles(quantiles)?;
                let model = now
                    .iter()
                    .try_fold(model, |model, now| model.with_now(now))?;
                Ok(of_tables(vec![model.aggregate(&aggregation)?]))
            }
            Verb::Update {
                keep_history,
                replace,
                remove,
            } => of_model(&match self.data()? {
                None => Ok(model()?.without_spent_guidance()),
                Some(data) if *remove => model()?.remove(&data),
                Some(data) if *replace => model()?.replace(&data, *keep_history),
                Some(data) => model()?.update(&data, *keep_history),
            }?),
            Verb::Draw {
                figure,
                path,
                steps,
                pixels: wanted,
            } => {
                match figure.as_str() {
                    "report" => model()?.write_report(path, *steps)?,
                    _ => model()?.plot(figure, path, *steps)?,
                }
                let values = wanted.then(|| pixels(path)).transpose();
                let values = values.map_err(|cause| {
                    Error::Numerical(format!("cannot show the figure: {cause}"))
                })?;
                Ok(Answer {
                    values: values.unwrap_or_default(),
                    ..Answer::default()
                })
            }
        }
    }
}
