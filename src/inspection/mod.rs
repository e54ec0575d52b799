//! A look at the data that fits nothing: how they were read, their gaps and
//! their faults.

mod gaps;

use std::fmt;

use serde::Serialize;

pub use gaps::Gap;

use crate::config::Config;
use crate::data::{Data, Record, Stamp, Table};
use crate::error::{Concern, Result};
use crate::faults::{self, Evidence, Fault};
use crate::formula::{Formula, Outliers};
use crate::infer::{Dataset, design};
use crate::model::{Intake, Model, Report};
use crate::predict::labels;
use crate::text::{counted, short};

/// The gaps that are listed, and those of them that are printed.
const MOST_GAPS: usize = 100;
const PRINTED_GAPS: usize = 5;

/// What a record is like. It serialises to the JSON that
/// `driftfield check --json` prints.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Check {
    /// What each column was taken for.
    pub reading: Vec<String>,
    /// The number of readings, suspect ones too.
    pub observations: usize,
    /// The number of stations or, if the sensors move, of places.
    pub stations: usize,
    /// The time of the first reading.
    pub from: String,
    /// That of the last.
    pub until: String,
    /// The length of a step.
    pub step: f64,
    /// Its unit.
    pub time_unit: String,
    /// The number of steps that have a reading.
    pub steps: usize,
    /// The number of gaps.
    pub gap_count: usize,
    /// The longest hundred of them, in order of length.
    pub gaps: Vec<Gap>,
    /// Each fault, with its times.
    pub faults: Vec<Fault>,
    /// The stations that have a fault, beyond single readings.
    pub faulty_sensors: Vec<String>,
    /// The number of suspect readings.
    pub outliers: usize,
    /// What a fit would warn of, each as `name: what to do`.
    pub warnings: Vec<String>,
    /// What was snapped, merged or left out.
    pub notes: Vec<String>,
    /// Each suspect reading, with its `value`, its `fault` and whether a fit
    /// would have it `set_aside`.
    #[serde(skip)]
    pub suspects: Table,
    #[serde(skip)]
    pub(crate) intake: Intake,
}

/// Reads the data as [`fit`](crate::fit) would, and looks for gaps and faults.
///
/// ```
/// use driftfield::{Config, Data, Table};
///
/// let data = Data::read("examples/data/irish_wind.csv")?
///     .with_stations(Table::read("examples/data/irish_stations.csv")?);
/// let check = driftfield::check(&data, &Config::default())?;
/// assert_eq!(check.stations, 12);
/// assert!(check.faulty_sensors.is_empty());
/// # Ok::<(), driftfield::Error>(())
/// ```
pub fn check(data: &Data, config: &Config) -> Result<Check> {
    let mut formula: Formula = config.formula()?;
    if formula.outliers == Outliers::Ignore {
        formula.outliers = Outliers::SetAside;
    }
    let mut dataset = Dataset::read(data, &formula)?;
    formula.monitor.say("comparing the sensors")?;
    let intake = Intake::new(
        dataset.take_record(),
        &dataset.formula,
        &dataset.omitted.listed,
        &mut dataset.notes,
    )
    .map_err(|error| error.within(data.source.name()))?;
    let mut report = Report {
        reading: dataset.reading,
        notes: dataset.notes,
        ..Report::default()
    };
    report.notes.extend(intake.note());
    report.warn(design::of_record(&intake.record));
    let warnings = report.add_faults(intake.faults_with(dataset.codes.as_ref()));
    report.warn(warnings);
    Check::new(intake.with(dataset.codes), &report)
}

impl Model {
    /// The same of the model's own data.
    pub(crate) fn check(&self) -> Result<Check> {
        Check::new(self.sample.as_read(), &self.report)
    }
}

fn suspects(intake: &Intake) -> Result<Table> {
    let verdicts = || intake.verdicts.iter().map(|own| own.1);
    let record = intake
        .record
        .pick(&Vec::from_iter(intake.verdicts.iter().map(|own| own.0)));
    labels(&record)?
        .with_numbers("value", record.values.clone())?
        .with_text("fault", verdicts().map(|verdict| verdict.kind.name()))?
        .with_numbers(
            "set_aside",
            verdicts()
                .map(|verdict| f64::from(intake.sets_aside && !verdict.is_slight))
                .collect(),
        )
}

impl Check {
    fn new(intake: Intake, report: &Report) -> Result<Self> {
        let record: &Record = &intake.record;
        let stations = record.observed_stations();
        let silences = gaps::silences(
            record,
            if Evidence::is_network(record) {
                &stations
            } else {
                &[]
            },
        );
        let steps = record.stamps.iter().map(|stamp| stamp.step);
        let [from, until] =
            [steps.clone().min(), steps.max()].map(|step| record.clock.write(step.unwrap_or(0)));
        Ok(Self {
            reading: report.reading.clone(),
            observations: record.count(),
            stations: stations.len(),
            from,
            until,
            step: record.clock.step(),
            time_unit: record.clock.unit().0.into(),
            steps: record.stamps.chunk_by(Stamp::same_step).count(),
            gap_count: silences.len(),
            gaps: silences
                .iter()
                .take(MOST_GAPS)
                .map(|silence| silence.gap(record))
                .collect(),
            faults: report.faults.clone(),
            faulty_sensors: faults::sensors(&report.faults),
            outliers: report.outliers,
            warnings: report.warnings.clone(),
            notes: report.notes.clone(),
            suspects: suspects(&intake)?,
            intake,
        })
    }

    /// Each heading, with its lines.
    pub(crate) fn sections(&self) -> [(&'static str, Vec<String>); 4] {
        let Self {
            observations,
            stations,
            steps,
            from,
            until,
            time_unit,
            ..
        } = self;
        let read = format!("{observations} readings at {}", counted(stations, "place"));
        let record = match steps {
            1 => vec![read],
            _ => vec![
                format!("{read} and {steps} steps"),
                format!(
                    "from {from} to {until}, in steps of {}",
                    counted(short(self.step), time_unit)
                ),
            ],
        };
        let gap = |Gap {
                       sensor,
                       from,
                       until,
                       steps,
                   }: &Gap| {
            format!(
                "{}: {}, from {from} to {until}",
                sensor.as_deref().unwrap_or("all sensors"),
                counted(steps, "step")
            )
        };
        let mut gaps = Vec::from_iter(self.gaps.iter().take(PRINTED_GAPS).map(gap));
        gaps.extend(
            (self.gap_count > PRINTED_GAPS)
                .then(|| format!("and {} more, none longer", self.gap_count - PRINTED_GAPS)),
        );
        let fault = |fault: &Fault| {
            format!(
                "{fault}: {}",
                if fault.set_aside { "set aside" } else { "kept" }
            )
        };
        let or_none = |lines: Vec<String>| {
            if lines.is_empty() {
                vec!["none".into()]
            } else {
                lines
            }
        };
        [
            ("Read as", self.reading.clone()),
            ("Record", record),
            ("Gaps", or_none(gaps)),
            ("Suspect", or_none(self.faults.iter().map(fault).collect())),
        ]
    }
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (heading, lines) in self.sections() {
            for (k, line) in lines.iter().enumerate() {
                writeln!(f, "{:9}{line}", if k == 0 { heading } else { "" })?;
            }
        }
        let is_listed = |warning: &&String| {
            [Concern::FaultySensors, Concern::Outliers]
                .iter()
                .any(|check| check.names(warning))
        };
        for warning in self.warnings.iter().filter(|warning| !is_listed(warning)) {
            writeln!(f, "Warning  {warning}")?;
        }
        if self.faults.iter().any(|fault| fault.set_aside) {
            writeln!(
                f,
                "\nA fit does without what is set aside: model.outliers=flag keeps it."
            )?;
        }
        Ok(())
    }
}
