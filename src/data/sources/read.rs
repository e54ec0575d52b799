//! From the sources' files to their predictors.

use indexmap::IndexMap;
use rayon::prelude::*;

use super::columns::{Columns, named_points, projection};
use super::runs::{Key, Run, Site};
use super::trim::to_read;
use super::{Predictor, Sources, conversion};
use crate::data::selection::{Region, Selection};
use crate::data::table::plain_name;
use crate::data::{Data, Options, Record, Request, Table, Variables};
use crate::error::{Result, require};
use crate::linalg::moments;
use crate::memory::Memory;
use crate::mesh::{Bounds, Point};

const MOST_PREDICTORS: usize = 60;
/// A larger grid is thinned to this many values of each variable, except around the readings: for
/// guidance, and for other readings. A weather model resolves nothing under several of its cells.
const MOST_VALUES: [f64; 2] = [1e6, 3e6];
/// A global grid is read this many degrees beyond the readings, or by half their extent.
const MARGIN: f64 = 3.0;

struct Entry {
    site: u32,
    /// Minus infinity if there is no such time.
    issued: f64,
    time: f64,
    value: f64,
}

/// One variable's values, in the order of its files.
struct Gathered {
    predictor: Predictor,
    sites: IndexMap<Key, Site>,
    entries: Vec<Entry>,
    has_members: bool,
}

impl Sources {
    /// Every variable of every file, on a record's plane and axis. `is_code` knows the numbers that
    /// may stand for a missing value.
    pub fn read(
        &self,
        record: &Record,
        stations: Option<&Table>,
        (options, memory): (&Options, Memory),
        is_code: fn(f64) -> bool,
    ) -> Result<Vec<Predictor>> {
        let geographic = record.frame.centre.is_some();
        let options = &Options {
            station: options.station.clone(),
            zone: options.zone,
            missing: options.missing.clone(),
            date_order: options.date_order,
            select: options.select.clone(),
            region: geographic.then(|| surroundings(record)),
            ..Options::default()
        };
        let mut predictors = Vec::new();
        for (files, is_read) in [(&self.guidance, false), (&self.readings, true)] {
            let thinning = |positions: &[Point], unit: Option<String>, rows: f64| {
                let project = projection(record, "a source", unit)?;
                let points = Vec::from_iter(positions.iter().copied().map(project));
                Ok(to_read(
                    &points,
                    record,
                    MOST_VALUES[usize::from(is_read)] / rows,
                ))
            };
            let request = Request {
                values: true,
                geographic,
                style: Some(record.clock.style),
                variables: Variables::Predictors,
                thinning: Some(&thinning),
                memory,
                ..Request::places(options)
            };
            let mut gathered = IndexMap::new();
            for data in files {
                gather(data, (record, stations), &request, is_read, &mut gathered)?;
            }
            for own in gathered.into_values().filter(|own| !own.entries.is_empty()) {
                predictors.extend(own.without_codes(is_code).into_predictors(record)?);
            }
        }
        require!(
            !predictors.is_empty(),
            "the files of --guidance and --with have only missing values: leave them out"
        );
        Ok(predictors)
    }
}

fn surroundings(record: &Record) -> Region {
    let bounds = Bounds::of(
        record
            .places
            .iter()
            .map(|place| record.frame.unwrapped(place.position)),
    );
    let span = |axis: usize| {
        let margin = MARGIN.max(bounds.sides()[axis] / 2.0);
        [bounds.low[axis] - margin, bounds.high[axis] + margin]
    };
    Region {
        x: span(0),
        y: span(1),
    }
}

/// Adds one file's values to those of each variable.
fn gather(
    data: &Data,
    (record, stations): (&Record, Option<&Table>),
    request: &Request,
    is_read: bool,
    gathered: &mut IndexMap<String, Gathered>,
) -> Result<()> {
    let table = &*data.table(request)?;
    let named = named_points(record, data.stations.as_deref().or(stations), request)?;
    let columns = Columns::new(table, record, &named, request, is_read)?;
    let all = Vec::from_iter(0..table.columns.len());
    let selection = Selection::new(table, request.options, &all)?;
    let (sites, of_row) = columns.sites()?;
    let blank = Predictor {
        name: String::new(),
        source: table.without_folders(&table.source),
        is_read,
        is_spread: false,
        is_lasting: columns.is_lasting,
        unit: None,
        sites,
    };
    // A grid was thinned as it was read, and a table is now.
    let points = Vec::from_iter(blank.sites.iter().map(|site| site.point));
    let share = if table.is_thinned {
        1.0
    } else {
        MOST_VALUES[usize::from(is_read)] / table.rows() as f64
    };
    let is_kept = to_read(&points, record, share);

    // The rows of each variable that a column `variable` names.
    let mut labelled = IndexMap::<u64, Vec<u32>>::new();
    let is_wanted = |&row: &usize| {
        selection.keeps(row)
            && (columns.is_wide || of_row[row].is_some_and(|site| is_kept[site as usize]))
    };
    for row in (0..table.rows()).filter(is_wanted) {
        let key = columns.label.map_or(0, |label| table.key(row, label));
        labelled.entry(key).or_default().push(row as u32);
    }
    for (rows, (k, &column)) in labelled.values().flat_map(|rows| {
        columns
            .values
            .iter()
            .enumerate()
            .map(move |own| (rows, own))
    }) {
        let header = if columns.is_wide {
            "value".into()
        } else {
            plain_name(table.name(column))
        };
        let name = match columns
            .label
            .map(|label| plain_name(&table.cell(rows[0] as usize, label)))
        {
            Some(label) if header == "value" => label,
            Some(label) => format!("{label} {header}"),
            // The one band of a GeoTIFF has no name but its file's.
            None if columns.is_lasting && header == "value" => blank.source.clone(),
            None => header,
        };
        let unit = table
            .unit(column)
            .filter(|_| !columns.is_wide)
            .map(String::from);
        let own = gathered.entry(name.clone()).or_insert_with(|| Gathered {
            predictor: Predictor {
                name,
                unit: unit.clone(),
                source: blank.source.clone(),
                sites: Vec::new(),
                ..blank
            },
            sites: IndexMap::new(),
            entries: Vec::new(),
            has_members: false,
        });
        require!(
            own.predictor.is_lasting == blank.is_lasting,
            "{}: `{}` has times in one file and none in another: give it times in both, or two names",
            table.source,
            own.predictor.name
        );
        own.has_members |= columns.has_members;
        let convert = conversion(
            &own.predictor.name,
            &table.source,
            &unit,
            &own.predictor.unit,
        )?;
        let mut numbers = vec![None; blank.sites.len()];
        for row in rows.iter().map(|&row| row as usize) {
            let Some(value) = request.options.number(table, row, column)? else {
                continue;
            };
            let site = of_row
                .get(row)
                .copied()
                .flatten()
                .map_or(k, |site| site as usize);
            let number = || {
                let entry = own.sites.entry(blank.sites[site].key());
                let number = entry.index() as u32;
                entry.or_insert_with(|| blank.sites[site].clone());
                number
            };
            own.entries.push(Entry {
                site: *numbers[site].get_or_insert_with(number),
                issued: columns
                    .issued
                    .as_ref()
                    .map_or(f64::NEG_INFINITY, |all| all[row]),
                time: columns.times[row],
                value: convert(value),
            });
        }
        require!(
            gathered.len() <= MOST_PREDICTORS,
            "{}: there are over {MOST_PREDICTORS} variables, which is the limit: keep those that bear on the readings",
            table.source
        );
    }
    Ok(())
}

impl Gathered {
    /// A code lies further from the other values than those spread.
    fn without_codes(mut self, is_code: fn(f64) -> bool) -> Self {
        let others = self
            .entries
            .iter()
            .map(|own| own.value)
            .filter(|&value| !is_code(value));
        let [low, high] = others.fold([f64::NAN; 2], |[low, high], value| {
            [low.min(value), high.max(value)]
        });
        self.entries
            .retain(|own| !(own.value < 2.0 * low - high || own.value > 2.0 * high - low));
        self
    }

    /// The members' mean and, if there are several, their spread.
    fn into_predictors(mut self, record: &Record) -> Result<Vec<Predictor>> {
        let order = |a: &Entry, b: &Entry| {
            a.site
                .cmp(&b.site)
                .then(a.issued.total_cmp(&b.issued))
                .then(a.time.total_cmp(&b.time))
        };
        self.entries.par_sort_by(order);
        let mut means = Predictor {
            sites: self.sites.into_values().collect(),
            ..self.predictor
        };
        let is_ensemble = self
            .entries
            .windows(2)
            .any(|pair| order(&pair[0], &pair[1]).is_eq() && pair[0].value != pair[1].value);
        let mut spreads = is_ensemble.then(|| Predictor {
            name: format!("{} spread", means.name),
            is_spread: true,
            ..means.clone()
        });
        for run in self
            .entries
            .chunk_by(|a, b| (a.site, a.issued) == (b.site, b.issued))
        {
            let (mut times, mut summaries) = (Vec::new(), Vec::new());
            for members in run.chunk_by(|a, b| a.time == b.time) {
                let is_one = members.iter().all(|own| own.value == members[0].value);
                require!(
                    is_one || !means.is_lasting,
                    "{}: `{}` has two values for one place: add a column `time`, of the times that they are for",
                    means.source,
                    means.name
                );
                require!(
                    is_one || self.has_members,
                    "{}: `{}` has two values for one place at {}. Runs need a column `issued`, and two \
                     models their own names for it. Choose one level with data.select",
                    means.source,
                    means.name,
                    record.clock.write(members[0].time.round() as i64)
                );
                times.push(members[0].time);
                summaries.push(<[f64; 2]>::from(moments(
                    members.iter().map(|own| own.value),
                )));
            }
            for (k, predictor) in [&mut means].into_iter().chain(&mut spreads).enumerate() {
                predictor.sites[run[0].site as usize].runs.push(Run {
                    issued: Some(run[0].issued).filter(|issued| issued.is_finite()),
                    times: times.clone(),
                    values: summaries.iter().map(|own| own[k]).collect(),
                });
            }
        }
        Ok([means].into_iter().chain(spreads).collect())
    }
}
