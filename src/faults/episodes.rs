//! Suspect readings, gathered into faults that a user can look up.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Kind, Verdict};
use crate::data::{Record, Stamp};
use crate::error::{Concern, Warning};
use crate::linalg::quantile;
use crate::text::counted;

/// A code or a stray time that is read at more places than this is listed once for all.
const MOST_PLACES: usize = 10;

/// One fault of one sensor.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Fault {
    /// The station's name, or its coordinates.
    pub sensor: String,
    /// `code`, `spike`, `time`, `frame`, `stuck`, `drift`, `level`, `gain`, `position`, `clock`,
    /// `unrelated`, `spell` or `outage`.
    pub kind: String,
    /// The time of the first suspect reading.
    pub from: String,
    /// That of the last.
    pub until: String,
    /// The number of suspect readings.
    pub readings: usize,
    /// Whether the model does without them.
    pub set_aside: bool,
    /// What the sensor did, in words.
    pub description: String,
}

impl Fault {
    pub(crate) fn is_of_sensor(&self) -> bool {
        !["code", "spike", "time", "frame"].contains(&self.kind.as_str())
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.sensor, self.description)?;
        match self.readings {
            1 => write!(f, ", at {}", self.from),
            count => write!(
                f,
                ", from {} to {} ({count} readings)",
                self.from, self.until
            ),
        }
    }
}

/// A suspect reading, as every rank can understand it.
#[derive(Serialize, Deserialize)]
struct Entry {
    sensor: String,
    stamp: Stamp,
    verdict: Verdict,
    /// How much too high it is, in the readings' unit.
    excess: f64,
}

/// Whether two of a sensor's suspect readings are of one episode. A lasting
/// fault has one size throughout, and spells are told apart by time.
fn is_one(a: &Entry, b: &Entry) -> bool {
    match (a.verdict.kind, b.verdict.kind) {
        (Kind::Spell(_), Kind::Spell(_)) => {
            b.stamp.step - a.stamp.step <= 3 && a.verdict.is_slight == b.verdict.is_slight
        }
        (Kind::Spike(_), _) => false,
        (Kind::Frame, _) => b.stamp.step - a.stamp.step <= 1,
        // Nights lie between the readings of one outage.
        (Kind::Outage, _) => b.stamp.step - a.stamp.step <= 100,
        _ => a.verdict == b.verdict,
    }
}

/// The faults of sensors by their names, and then those of single readings.
/// `in_units` takes a row's excess from the model's scale to the readings'.
pub fn episodes(
    record: &Record,
    verdicts: &[(usize, Verdict)],
    sets_aside: bool,
    in_units: impl Fn(usize, f64) -> f64,
) -> Vec<Fault> {
    let entry = |&(row, verdict): &(usize, Verdict)| Entry {
        sensor: record.label(record.stamps[row].site as usize),
        stamp: record.stamps[row],
        verdict,
        excess: verdict
            .kind
            .excess()
            .map_or(0.0, |size| in_units(row, size)),
    };
    let mut entries = record.comm.concat(verdicts.iter().map(entry).collect());
    let is_code =
        |entry: &Entry| matches!(entry.verdict.kind, Kind::Code(_) | Kind::Time | Kind::Frame);
    let coded = entries.iter().filter(|entry| is_code(entry));
    let places = std::collections::BTreeSet::from_iter(coded.map(|entry| &entry.sensor)).len();
    for entry in entries
        .iter_mut()
        .filter(|entry| places > MOST_PLACES && is_code(entry))
    {
        entry.sensor = format!("Some of {places} places");
    }
    let mut groups = BTreeMap::<_, Vec<&Entry>>::new();
    for entry in &entries {
        let kind = entry.verdict.kind;
        let code = if let Kind::Code(value) = kind {
            value.to_bits()
        } else {
            0
        };
        groups
            .entry((!kind.is_of_sensor(), &entry.sensor, kind.name(), code))
            .or_default()
            .push(entry);
    }
    let fault = |episode: &[&Entry]| {
        let Entry {
            sensor,
            stamp,
            verdict,
            ..
        } = episode[0];
        // A drift is told by where it ends.
        let telling = match verdict.kind {
            Kind::Drift(_) => &episode[episode.len() * 4 / 5..],
            _ => episode,
        };
        let excess = quantile(telling.iter().map(|entry| entry.excess).collect(), 0.5);
        Fault {
            sensor: sensor.clone(),
            kind: verdict.kind.name().into(),
            from: record.clock.write(stamp.step),
            until: record.clock.write(episode[episode.len() - 1].stamp.step),
            readings: episode.len(),
            set_aside: sets_aside && !verdict.is_slight,
            description: verdict.kind.describe(record.frame.unit(), excess),
        }
    };
    let each = groups
        .values()
        .flat_map(|group| group.chunk_by(|a, b| is_one(a, b)));
    each.map(fault).collect()
}

/// The names of the faulty sensors, in order.
pub fn sensors(faults: &[Fault]) -> Vec<String> {
    let of_sensors = faults.iter().filter(|fault| fault.is_of_sensor());
    let mut names = Vec::from_iter(of_sensors.map(|fault| fault.sensor.clone()));
    names.dedup();
    names
}

/// The first few faults, and what became of them all.
fn listed(faults: &[&Fault]) -> String {
    const SHOWN: usize = 6;
    let mut parts = Vec::from_iter(faults.iter().take(SHOWN).map(|fault| fault.to_string()));
    parts.extend((faults.len() > SHOWN).then(|| {
        format!(
            "and {} more, which `driftfield check` lists",
            faults.len() - SHOWN
        )
    }));
    let count = |set_aside: bool| -> usize {
        let alike = faults.iter().filter(|fault| fault.set_aside == set_aside);
        alike.map(|fault| fault.readings).sum()
    };
    let outcome = match [true, false].map(count) {
        [0, _] => "They were kept: check them".into(),
        [aside, 0] => format!(
            "The fit set aside {}: model.outliers=flag keeps them",
            counted(aside, "reading")
        ),
        [aside, kept] => format!(
            "The fit set aside {}, and kept {kept} with slight faults: model.outliers=flag keeps all",
            counted(aside, "reading")
        ),
    };
    format!("{}. {outcome}", parts.join("; "))
}

/// A warning of the faulty sensors, and one of the single readings.
pub fn warnings(faults: &[Fault]) -> Vec<Warning> {
    let (sensors, readings): (Vec<_>, Vec<_>) =
        faults.iter().partition(|fault| fault.is_of_sensor());
    let has_codes = readings.iter().any(|fault| fault.kind == "code");
    let advice = if has_codes {
        ". Declare a code in data.missing"
    } else {
        ""
    };
    let each = [
        (Concern::FaultySensors, sensors, ""),
        (Concern::Outliers, readings, advice),
    ]
    .into_iter();
    let warning = |(check, faults, advice): (_, Vec<&Fault>, &str)| Warning {
        check,
        message: listed(&faults) + advice,
    };
    each.filter(|own| !own.1.is_empty()).map(warning).collect()
}
