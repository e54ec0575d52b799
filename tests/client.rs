//! A program written against release 0.1.0, which names all of its public Rust
//! surface. If this stops compiling, so does a user's program: mend the
//! library. Lines may be added for a later release, and none may be changed.

// A signature is held by writing it out in full.
#![allow(clippy::type_complexity)]

use std::fmt::{Debug, Display};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};

use driftfield::{
    Bins, Comparison, Config, Data, Derived, Difference, Entry, Error, Matrix, Mesh, Model,
    Parameters, Ranks, Report, Result, Scores, Simulation, Split, Table, TableWriter, Targets,
    Validation, Variogram, Windows,
};
use indexmap::IndexMap;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Compiles only if each of the types has the traits.
macro_rules! have {
    ([$($bounds:tt)+]: $($kind:ty),+ $(,)?) => {
        const _: () = {
            const fn has<T: $($bounds)+>() {}
            $(has::<$kind>();)+
        };
    };
}

/// Compiles only if the fields are public, and have exactly these types.
macro_rules! fields {
    ($owner:ty { $($field:ident: $kind:ty),+ $(,)? }) => {
        $(const _: fn(&mut $owner) -> *mut $kind = |owner| &raw mut owner.$field;)+
    };
}

have!([Send + Sync + Unpin + 'static]:
    Bins, Comparison, Config, Data, Derived, Difference, Entry, Error, Matrix, Mesh, Model, Parameters, Ranks,
    Report, Scores, Simulation, Split, Table, TableWriter, Targets, Validation, Variogram, Windows,
);
have!([UnwindSafe + RefUnwindSafe]:
    Bins, Comparison, Data, Derived, Difference, Entry, Matrix, Mesh, Parameters, Ranks, Report, Scores,
    Simulation, Split, Table, TableWriter, Targets, Validation, Variogram, Windows,
);
have!([Clone + Debug]:
    Bins, Comparison, Config, Data, Derived, Difference, Entry, Matrix, Mesh, Model, Parameters, Report,
    Scores, Simulation, Split, Table, Targets, Validation, Variogram, Windows,
);
have!([Debug]: Error, Ranks);
have!([Default]: Bins, Config, Derived, Parameters, Report, Simulation, Table);
have!([PartialEq]: Mesh, Parameters);
have!([Display]: Comparison, Derived, Error, Report, Validation, Variogram);
have!([Serialize]:
    Comparison, Derived, Difference, Entry, Mesh, Model, Parameters, Report, Scores, Table, Validation,
    Variogram,
);
have!([DeserializeOwned]: Derived, Mesh, Model, Parameters, Report);
have!([std::error::Error]: Error);
have!([Clone + Debug + Default + PartialEq]: Parameters<f32>);

const _: fn(Result<u8>) -> std::result::Result<u8, Error> = |result| result;
const _: fn(Parameters) -> Parameters<f64> = |parameters| parameters;

fields!(Bins { lags: usize, bins: usize, max_distance: Option<f64>, directions: usize });
fields!(Comparison { models: Vec<Entry> });
fields!(Derived {
    range: Option<f64>,
    sd: Option<f64>,
    velocity: [f64; 2],
    velocity_m_s: Option<[f64; 2]>,
    speed: f64,
    direction: f64,
    decay_time: f64,
    step: f64,
    length_unit: String,
    time_unit: String,
});
fields!(Difference { horizon: usize, variable: Option<String>, rmse: [f64; 3], crps: [f64; 3] });
fields!(Entry {
    name: String,
    validation: Validation,
    aic: Option<f64>,
    clic: Option<f64>,
    seconds: f64,
    differences: Vec<Difference>,
});
fields!(Matrix { name: &'static str, shape: [usize; 2], entries: Vec<(usize, usize, f64)> });
fields!(Report {
    loglik: f64,
    loglik_se: Option<f64>,
    likelihood: String,
    degrees_of_freedom: f64,
    aic: Option<f64>,
    bic: Option<f64>,
    clic: Option<f64>,
    pairs: Option<u64>,
    smoothing: IndexMap<String, f64>,
    components: Vec<String>,
    converged: bool,
    parameters: Parameters,
    standard_errors: Parameters,
    gradient: Option<Parameters>,
    coefficients: IndexMap<String, f64>,
    coefficient_errors: IndexMap<String, f64>,
    derived: Derived,
    model: serde_json::Map<String, serde_json::Value>,
    engine: String,
    method: String,
    observations: usize,
    steps: usize,
    replicates: usize,
    evaluations: usize,
    warnings: Vec<String>,
    faulty_sensors: Vec<String>,
    outliers: usize,
    notes: Vec<String>,
});
fields!(Scores {
    horizon: usize,
    variable: Option<String>,
    count: usize,
    rmse: f64,
    mae: f64,
    crps: f64,
    log_score: f64,
    coverage90: f64,
    persistence_rmse: f64,
    climatology_rmse: f64,
});
fields!(Simulation { targets: Targets, steps: Option<usize>, members: usize, conditional: bool, noisy: bool });
fields!(Validation { fit: Report, scores: Vec<Scores>, predictions: Table });
fields!(Variogram {
    table: Table,
    parameters: Option<Parameters>,
    derived: Option<Derived>,
    length_unit: String,
});
fields!(Windows { length: usize, stride: usize, horizons: Vec<usize> });

const _: fn(String) -> Error = Error::Input;
const _: fn(String) -> Error = Error::Numerical;
const _: fn() -> Error = || Error::Interrupted;
const _: fn(Error) -> Option<(String, f64, f64, String)> = |error| match error {
    Error::TooLarge {
        job,
        needed,
        available,
        fix,
        ..
    } => Some((job, needed, available, fix)),
    _ => None,
};
const _: fn(Error) -> Option<(PathBuf, std::io::Error)> = |error| match error {
    Error::Write { path, source, .. } => Some((path, source)),
    _ => None,
};

const _: fn(String, Vec<usize>) -> Split = Split::Rolling;
const _: fn(Vec<String>) -> Split = Split::HoldOut;
const _: fn(usize) -> Split = Split::SpaceFolds;
const _: fn(usize) -> Split = Split::TimeFolds;
const _: fn() -> Split = || Split::Whole;

const _: fn() -> Targets = || Targets::Stations;
const _: fn(Data) -> Targets = Targets::At;
const _: fn(usize, usize) -> Targets = Targets::Grid;

const _: fn(&Data, &Config) -> Result<Model> = driftfield::fit;
const _: fn(&Data, &Config, bool) -> Result<Report> = driftfield::loglik;
const _: fn(Option<&Data>, &Config) -> Result<Mesh> = driftfield::mesh;
const _: fn(&Data, &Config, &Split) -> Result<Validation> = driftfield::validate;
const _: fn(&Data, &[(String, Config)], &Split) -> Result<Comparison> = driftfield::compare;
const _: fn(&Data, &Config, &Windows) -> Result<Table> = driftfield::windows;
const _: fn(&Data, &Config, &Bins, bool) -> Result<Variogram> = driftfield::variogram;

const _: fn(&str) -> Result<Config> = Config::parse;
const _: fn(Config, &str) -> Result<Config> = Config::set;
const _: fn(&Config, &str) -> Result<Vec<(String, Config)>> = Config::named;
const _: fn(Config, Table) -> Config = Config::with_wind;
const _: fn(Config, Mesh) -> Config = Config::with_mesh;

const _: fn(Table) -> Data = Data::new;
const _: fn(Data, Table) -> Data = Data::with_stations;

const _: fn(&Error) -> bool = Error::is_input;

const _: fn(Vec<[f64; 2]>, Vec<[u32; 3]>) -> Result<Mesh> = Mesh::new;
const _: fn(&Mesh) -> &[[f64; 2]] = Mesh::nodes;
const _: fn(&Mesh) -> &[[u32; 3]] = Mesh::triangles;

const _: fn(&Model) -> &Report = Model::report;
const _: fn(Model, &Config) -> Result<Model> = Model::configured;
const _: fn(Model, &[f64]) -> Result<Model> = Model::with_quantiles;
const _: fn(Model) -> Result<Model> = Model::means_only;
const _: fn(&Model, &Targets) -> Result<Table> = Model::predict;
const _: fn(&Model, usize, &Targets) -> Result<Table> = Model::forecast;
const _: fn(&Model, &Targets) -> Result<Table> = Model::flow;
const _: fn(&Model, &Simulation, &[f64], &[f64]) -> Result<Table> = Model::summarise;
const _: fn(&Model, &Data, bool) -> Result<Model> = Model::update;
const _: fn(&Model, Option<&Data>, &Bins) -> Result<Variogram> = Model::variogram;
const _: fn(&Model) -> Result<Mesh> = Model::mesh;
const _: fn(&Model) -> Result<Vec<Matrix>> = Model::matrices;
const _: fn(&Model) -> String = Model::to_json;
const _: fn(&str) -> Result<Model> = Model::from_json;

const _: fn() -> Result<Ranks> = Ranks::join;
const _: fn() -> (usize, usize) = Ranks::place;
const _: fn(u8) = Ranks::abort;
const _: fn(Ranks) = Ranks::leave;

const _: fn(&Report) -> String = Report::to_html;

const _: fn(&str) -> Table = Table::new;
const _: fn(Table, &str, Vec<f64>) -> Result<Table> = Table::with_numbers;
const _: fn(&Table) -> usize = Table::rows;
const _: fn(&Table) -> &[String] = Table::notes;
const _: fn(&Table, &str) -> Result<Vec<f64>> = Table::numbers;
const _: fn(&Table, &str) -> Result<Vec<String>> = Table::text;
const _: fn(&Table, &str) -> bool = Table::is_numeric;

const _: fn(&mut TableWriter, &Table) -> Result<()> = TableWriter::append;
const _: fn(TableWriter) -> Result<()> = TableWriter::finish;

const _: fn(usize) -> Windows = Windows::new;

/// The generic methods, with arguments that have only the released bounds.
#[expect(dead_code, reason = "it only has to compile")]
mod generic {
    use super::*;

    fn paths<P: AsRef<Path>>() {
        let _: fn(&Comparison, P) -> Result<()> = Comparison::plot;
        let _: fn(P) -> Result<Config> = Config::read;
        let _: fn(Config, P) -> Result<Config> = Config::checkpoint;
        let _: fn(P) -> Result<Data> = Data::read;
        let _: fn(P, &Config) -> Result<Data> = Data::read_shared;
        let _: fn(&Matrix, P) -> Result<()> = Matrix::write;
        let _: fn(P) -> Result<Mesh> = Mesh::read;
        let _: fn(&Mesh, P) -> Result<()> = Mesh::write;
        let _: fn(&Mesh, P) -> Result<()> = Mesh::write_legacy;
        let _: fn(&Mesh, P) -> Result<()> = Mesh::write_vtk;
        let _: fn(&Mesh, P) -> Result<()> = Mesh::plot;
        let _: fn(P) -> Result<Model> = Model::load;
        let _: fn(P) -> Result<Model> = Model::load_shared;
        let _: fn(&Model, P) -> Result<()> = Model::save;
        let _: fn(&Model, &str, P, usize) -> Result<()> = Model::plot;
        let _: fn(&Model, P, usize) -> Result<()> = Model::write_report;
        let _: fn(P) -> Result<Table> = Table::read;
        let _: fn(&Table, P) -> Result<()> = Table::write;
        let _: fn(P) -> Result<TableWriter> = TableWriter::create;
        let _: fn(&Variogram, P) -> Result<()> = Variogram::plot;
    }

    fn names<S: Into<String>, I: IntoIterator<Item = S>>() {
        let _: fn(Config, I) -> Config = Config::fix::<S>;
    }

    fn cells<S: AsRef<str>, I: IntoIterator<Item = S>>() {
        let _: fn(Table, &str, I) -> Result<Table> = Table::with_text::<S>;
    }

    fn monitor<F: Fn(&str) -> bool + Send + Sync + 'static>() {
        let _: fn(Config, F) -> Config = Config::monitor;
    }

    fn members<F: FnMut(Table) -> Result<()>>() {
        let _: fn(&Model, &Simulation, F) -> Result<()> = Model::simulate;
        let _: fn(&Model, &Data, Option<usize>, usize, F) -> Result<()> = Model::disaggregate;
    }

    fn components<T: Copy + Default>() {
        let _: for<'a> fn(&'a Parameters<T>, &str) -> Option<&'a [T]> = Parameters::get;
    }

    fn entries<T: Copy + Default>(
        parameters: &Parameters<T>,
    ) -> impl Iterator<Item = (&str, &[T])> {
        Parameters::iter(parameters)
    }

    // An opaque iterator shows its auto traits to the caller.
    fn numbers(parameters: &Parameters) -> impl Send + Sync + Unpin {
        Parameters::iter(parameters)
    }

    fn columns(table: &Table) -> impl Iterator<Item = &str> + Send + Sync + Unpin {
        Table::names(table)
    }

    fn predictions(
        comparison: &Comparison,
    ) -> impl Iterator<Item = Result<Table>> + Send + Sync + Unpin {
        Comparison::predictions(comparison)
    }
}

fn irish() -> Result<Data> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/data");
    let stations = Table::read(folder.join("irish_stations.csv"))?;
    Ok(Data::read(folder.join("irish_wind.csv"))?.with_stations(stations))
}

fn january() -> Result<Config> {
    Config::parse("[mean]\nterms = ['station']\n[mesh]\nnodes = 60")?.set("data.until=1961-01-31")
}

#[test]
fn a_program_fits_forecasts_saves_and_updates() -> Result<()> {
    let model = driftfield::fit(&irish()?, &january()?)?;
    let report = model.report();
    assert!(report.converged && report.loglik.is_finite());
    assert_eq!(
        (report.observations, report.steps, report.replicates),
        (31 * 12, 31, 1)
    );
    assert!(
        report
            .parameters
            .get("kappa")
            .is_some_and(|kappa| kappa[0] > 0.0)
    );
    assert!(report.derived.velocity_m_s.is_some());

    let forecast = model.forecast(2, &Targets::Stations)?;
    assert_eq!(forecast.rows(), 2 * 12);
    assert_eq!(forecast.text("time")?[0], "1961-02-01");
    assert!(
        forecast
            .numbers("mean")?
            .iter()
            .all(|knots| (0.0..40.0).contains(knots))
    );
    assert!(
        forecast
            .numbers("sd")?
            .iter()
            .zip(forecast.numbers("sd_obs")?)
            .all(|(&sd, sd_obs)| sd < sd_obs)
    );

    let reopened = Model::from_json(&model.to_json())?;
    assert_eq!(
        reopened.forecast(2, &Targets::Stations)?.numbers("mean")?,
        forecast.numbers("mean")?
    );

    let mut simulation = Simulation::default();
    simulation.steps = Some(1);
    simulation.members = 3;
    let mut sizes = Vec::new();
    model.simulate(&simulation, |member| {
        sizes.push(member.rows());
        Ok(())
    })?;
    assert_eq!(sizes, [12; 3]);

    let next_day = Config::default()
        .set("data.from=1961-02-01")?
        .set("data.until=1961-02-01")?;
    let later = model.configured(&next_day)?.update(&irish()?, false)?;
    assert_eq!(later.report().observations, 32 * 12);
    Ok(())
}

#[test]
fn failures_keep_their_variants() -> Result<()> {
    let table = Table::new("gauges")
        .with_numbers("x", vec![0.0, 1.0])?
        .with_numbers("y", vec![0.0, 1.0])?
        .with_numbers("time", vec![0.0, 1.0])?
        .with_text("value", ["1", "calm"])?;
    let bad_input = [
        (
            driftfield::fit(&Data::new(table), &Config::default()).err(),
            "gauges, row 2, column `value`: `calm` ",
        ),
        (Data::read("absent.csv").err(), "cannot read absent.csv: "),
        (
            Config::default().set("model.alfa=1").err(),
            "--set model.alfa=1: ",
        ),
        (Model::from_json("{}").err(), "this is not a model file"),
    ];
    for (error, head) in bad_input {
        assert!(
            matches!(&error, Some(Error::Input(message)) if message.starts_with(head)),
            "{error:?}"
        );
        assert!(error.is_some_and(|error| error.is_input()));
    }

    let stopped = driftfield::fit(&irish()?, &january()?.monitor(|_| false)).unwrap_err();
    assert!(
        matches!(stopped, Error::Interrupted) && !stopped.is_input(),
        "{stopped}"
    );

    let large = driftfield::fit(&irish()?, &january()?.set("solver.memory_gb=1e-6")?).unwrap_err();
    assert!(
        matches!(large, Error::TooLarge { needed, available, .. } if needed > available),
        "{large}"
    );
    assert!(large.is_input());
    Ok(())
}
