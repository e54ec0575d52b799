//! Columns that a job has no use for, and that say what each reading is: its variable, unit or
//! level, or its run of a weather model. Readings that differ in these are never pooled.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use indexmap::IndexSet;

use super::layout::Layout;
use super::repeats::Repeats;
use super::table::{is_missing, is_number, normalised, plain_name};
use super::time::is_time;
use super::{Request, Rows, Table, Unit};
use crate::error::{Error, Location, Result};
use crate::linalg::moments;
use crate::text::some_of;

/// The key of a column of units, whatever it is called.
pub const UNIT: &str = "unit";

#[derive(Clone, Copy, PartialEq)]
pub enum Label {
    Variable,
    Unit,
    Level,
    /// A weather model's run, lead time or member.
    Run,
}

impl Label {
    /// What a column of this name says.
    pub fn named(name: &str) -> Option<Self> {
        Some(match plain_name(name).as_str() {
            "variable" | "variable_name" | "var" | "parameter" | "parameter_name"
            | "parameter_code" | "param" | "element" | "datatype" | "pollutant" => Self::Variable,
            "unit" | "units" | "uom" | "unit_of_measure" | "units_of_measure" => Self::Unit,
            "level" | "lev" | "plev" | "pressure_level" | "isobaricinhpa" | "model_level"
            | "height" | "heightaboveground" | "depth" => Self::Level,
            "issued"
            | "issue_time"
            | "init"
            | "init_time"
            | "reftime"
            | "reference_time"
            | "forecast_reference_time"
            | "base_time"
            | "run"
            | "model_run"
            | "cycle"
            | "lead"
            | "lead_time"
            | "leadtime"
            | "forecast_hour"
            | "forecast_period"
            | "horizon"
            | "member"
            | "realization" => Self::Run,
            _ => return None,
        })
    }
}

/// The different cells that some rows have in a column. With a few, enough is known.
fn cells_of(table: &Table, column: usize, rows: impl Iterator<Item = usize>) -> Vec<String> {
    const ENOUGH: usize = 50;
    let mut first_rows = indexmap::IndexMap::<_, _, foldhash::fast::RandomState>::default();
    for row in rows {
        if first_rows.len() == ENOUGH {
            break;
        }
        first_rows.entry(table.key(row, column)).or_insert(row);
    }
    let cell = |row: usize| match table.number(row, column) {
        Ok(Some(number)) => number.to_string(),
        _ => normalised(&table.cell(row, column)).into_owned(),
    };
    let own = first_rows
        .into_values()
        .map(cell)
        .filter(|cell| !is_missing(cell));
    let all = IndexSet::<String>::from_iter(table.comm.concat(own.collect()));
    all.into_iter().collect()
}

fn pooled(table: &Table, column: usize, cells: &[String], other_fix: &str) -> Error {
    let name = table.name(column);
    let problem = format!(
        "tells different things apart ({}), which cannot be fitted as one: choose one, as with \
         --set data.select.{name}={}{other_fix}",
        some_of(cells),
        cells[0]
    );
    Location::bad_column(&table.source, name, problem)
}

/// The labels that all the rows share, by column. Refuses rows that a label tells apart.
pub fn shared(layout: &Layout, rows: &Rows, request: &Request) -> Result<BTreeMap<String, String>> {
    let table = layout.table;
    let mut shared = BTreeMap::new();
    for &column in &layout.unused {
        let name = table.name(column);
        let is_named = |own: &String| plain_name(own) == plain_name(name);
        let label = match request.options.variable.iter().any(is_named) {
            true => Some(Label::Variable),
            false => Label::named(name).or(table
                .dimensions
                .iter()
                .any(is_named)
                .then_some(Label::Level)),
        };
        // Several variables may each have their own name, unit and level.
        let Some(label) = label.filter(|&own| own != Label::Run && layout.label.is_none()) else {
            continue;
        };
        let mut cells = cells_of(table, column, rows.origins());
        if label == Label::Unit {
            // A `unit` may be a turbine or a logger.
            let is_of_measure = |cell: &String| Unit::parse(cell).is_some();
            if plain_name(name) == "unit" && !cells.iter().any(is_of_measure) {
                continue;
            }
            cells.dedup_by(|a, b| Unit::is_same(a, b));
        }
        match (label, &cells[..]) {
            (Label::Unit, [only]) => drop(shared.insert(UNIT.into(), only.clone())),
            (_, [only]) => drop(shared.insert(plain_name(name), only.clone())),
            (_, []) => (),
            (Label::Level, _) if !differs_by_file(table, rows, column) => (),
            (Label::Variable, _) => {
                let several = ", or fit them together with model.family=gneiting-multivariate";
                return Err(pooled(table, column, &cells, several));
            }
            _ => return Err(pooled(table, column, &cells, "")),
        }
    }
    if !layout.unused.is_empty() && request.options.repeats != Some(Repeats::Keep) {
        check_repeats(layout, rows)?;
    }
    Ok(shared)
}

/// Whether each file has one cell throughout a column, and some place has two.
fn differs_by_file(table: &Table, rows: &Rows, column: usize) -> bool {
    let mut of_file = HashMap::default();
    let mut of_place = HashMap::default();
    let mut differs = false;
    for (row, place) in rows
        .origins()
        .zip(&rows.place)
        .filter(|_| table.parts.len() > 1)
    {
        let key = table.number(row, column).ok().flatten().map(f64::to_bits);
        let file = table.parts.partition_point(|part| part.rows.end <= row);
        if *of_file.entry(file).or_insert(key) != key {
            return false;
        }
        differs |= key.is_some_and(|key| *of_place.entry(place).or_insert(key) != key);
    }
    differs
}

/// Refuses rows whose labels are not those that a model's rows shared.
pub fn check_alike(layout: &Layout, rows: &Rows, known: &BTreeMap<String, String>) -> Result<()> {
    let table = layout.table;
    for &column in &layout.unused {
        let name = table.name(column);
        let Some(fitted) = known.get(&plain_name(name)) else {
            continue;
        };
        let cells = cells_of(table, column, rows.origins());
        if let Some(other) = cells.iter().find(|cell| !cell.eq_ignore_ascii_case(fitted)) {
            let problem = format!(
                "has {other}, and the model is of {fitted}: give only such rows, as with --set \
                 data.select.{name}={fitted}"
            );
            return Err(Location::bad_column(&table.source, name, problem));
        }
    }
    Ok(())
}

/// Refuses a column that tells apart the readings which share a place and a time, unless they
/// are like two measurements of one thing.
fn check_repeats(layout: &Layout, rows: &Rows) -> Result<()> {
    let table = layout.table;
    let comm = table.comm;
    let entries = sample(rows, table);
    let origins = Vec::from_iter(entries.iter().map(|&k| rows.origin(k)));
    let times = rows.times.as_ref().map_or(&[][..], |times| &times.0);
    // Readings that differ in a covariate are told apart by the mean.
    let identity = |&k: &usize| {
        let place = &rows.place_index.places[rows.place[k] as usize];
        let numbers = place
            .position
            .into_iter()
            .chain(rows.covariates.iter().map(|own| own[k]));
        let replicate = rows.replicates.as_ref().map(|labels| labels[k].clone());
        let numbers = Vec::from_iter(numbers.map(f64::to_bits));
        (
            times[k].to_bits(),
            numbers,
            place.name.clone(),
            place.variable,
            replicate,
        )
    };
    let identities = comm.concat(entries.iter().map(identity).collect());
    let values = comm.concat(entries.iter().map(|&k| rows.values[k]).collect());
    let mut last_of = HashMap::default();
    let repeat = |(k, identity)| Some([last_of.insert(identity, k)?, k]);
    let mut repeats = Vec::from_iter(identities.iter().enumerate().filter_map(repeat));
    repeats.retain(|&[a, b]| values[a] != values[b]);
    for &column in layout.unused.iter().filter(|_| !repeats.is_empty()) {
        let cell = |&row: &usize| table.cell(row, column).into_owned();
        let cells = comm.concat(origins.iter().map(cell).collect());
        let is_parted = |&[a, b]: &[usize; 2]| cells[a] != cells[b];
        let parted = Vec::from_iter(repeats.iter().copied().filter(is_parted));
        let different = Vec::from_iter(IndexSet::<_>::from_iter(cells.iter().cloned()));
        let is_throughout = 10 * parted.len() >= values.len();
        // The time that a run began stands beside each of the times that it forecasts.
        let is_of_runs = || {
            let beside = BTreeSet::from_iter(cells.iter().zip(identities.iter().map(|own| own.0)));
            is_time(&different[0]) && beside.len() >= 2 * different.len()
        };
        let tells_apart = match Label::named(table.name(column)) {
            _ if 2 * parted.len() < repeats.len() => false,
            Some(Label::Run) => true,
            Some(Label::Level) => is_throughout,
            // These have been found to be alike, however they are spelt.
            Some(Label::Variable | Label::Unit) => false,
            None => is_of_runs() || is_throughout && are_unlike(&parted, &cells, &values),
        };
        if tells_apart {
            let others = ", or name it in mean.terms. data.repeats=keep takes them for repeats";
            return Err(pooled(table, column, &different, others));
        }
    }
    Ok(())
}

/// The entries at some of the places, which every rank chooses alike.
fn sample(rows: &Rows, table: &Table) -> Vec<usize> {
    /// A column that parts a tenth of the readings shows clearly in this many.
    const ENOUGH: usize = 20_000;
    let comm = table.comm;
    let share = ENOUGH as f64 / comm.count(rows.place.len()) as f64;
    let places = &rows.place_index.places;
    let lots = Vec::from_iter(
        places
            .iter()
            .map(|place| place.hash() as f64 / f64::from(u32::MAX)),
    );
    let least = comm.collect(lots.iter().copied().fold(1.0, f64::min));
    let bound = least.into_iter().fold(1.0, f64::min).max(share);
    let is_chosen = |&k: &usize| lots[rows.place[k] as usize] <= bound;
    (0..rows.place.len()).filter(is_chosen).collect()
}

/// Whether the readings under some two labels differ in their mean by half their spread or, if the
/// labels are words, are all but uncorrelated. Each is far beyond chance with the pairs required.
fn are_unlike(pairs: &[[usize; 2]], cells: &[String], values: &[f64]) -> bool {
    const FEWEST: [usize; 2] = [20, 100];
    let mut by_labels = BTreeMap::<_, Vec<[f64; 2]>>::new();
    for &(mut pair) in pairs {
        pair.sort_by_key(|&k| &cells[k]);
        let both = by_labels.entry(pair.map(|k| &cells[k])).or_default();
        both.push(pair.map(|k| values[k]));
    }
    by_labels.iter().any(|(labels, both)| {
        let [first, second] = [0, 1].map(|side| moments(both.iter().map(|pair| pair[side])).1);
        let (shift, scatter) = moments(both.iter().map(|[a, b]| a - b));
        let correlation =
            (first * first + second * second - scatter * scatter) / (2.0 * first * second);
        let error = scatter / (both.len() as f64).sqrt();
        let is_shifted = shift.abs() > (5.0 * error).max(0.5 * first.min(second));
        both.len() >= FEWEST[0] && is_shifted
            || both.len() >= FEWEST[1] && !is_number(labels[0]) && correlation < 0.2
    })
}
