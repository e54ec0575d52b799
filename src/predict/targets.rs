//! Where to predict, and the first columns of the table that answers.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::steps::{Steps, covers, each_place_once};

use crate::data::{Axes, Data, Place, Record, Role, Stamp, Table};
use crate::error::{Error, Result, input, require};
use crate::mesh::geometry::distance;
use crate::mesh::{Bounds, Locator, PlaceSummary};
use crate::model::{Model, steady_covariates};

const MOST_TARGETS: f64 = 2e8;

/// The places of a prediction.
///
/// ```
/// use driftfield::{Data, Table, Targets};
///
/// # use driftfield::Config;
/// # let stations = Table::read("examples/data/irish_stations.csv")?;
/// # let data = Data::read("examples/data/irish_wind.csv")?;
/// # let data = data.with_stations(stations);
/// # let config = Config::parse("data.until = '1961-01-20'
/// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
/// # let model = driftfield::fit(&data, &config)?;
/// let sites = Table::new("sites")
///     .with_numbers("lon", vec![-8.0, -7.0])?
///     .with_numbers("lat", vec![53.0, 53.5])?;
/// let sites = Targets::At(Data::new(sites));
/// assert_eq!(model.forecast(1, &sites)?.rows(), 2);
/// assert_eq!(model.forecast(1, &Targets::Stations)?.rows(), 12);
/// assert_eq!(model.forecast(1, &Targets::Grid(4, 5))?.rows(), 20);
/// # Ok::<(), driftfield::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Targets {
    /// The places that were observed. For sensors that move, those of the last
    /// step, and for one image all its cells.
    Stations,
    /// The rows of a table: coordinates or stations' names, the mean's
    /// covariates, and times if it has them.
    At(Data),
    /// This many points east and north, over the box that holds the data.
    Grid(usize, usize),
}

/// Targets as the rows of a record with no values, in the order of the answer.
pub struct Resolved {
    pub record: Record,
    /// Each target's row, if they come from a table.
    pub rows: Vec<usize>,
    pub notes: Vec<String>,
}

impl Model {
    pub(crate) fn resolve(&self, targets: &Targets, steps: Steps) -> Result<Resolved> {
        let data = self.sample.with_suspects();
        let data = data.present();
        let mut record = Record {
            variances: None,
            ..data.blank()
        };
        let latest = self.sample.latest();
        let mut notes = self.columns.notes.clone();
        notes.extend(self.uncertainty_note());
        // One image is wanted whole, with its gaps filled.
        let image = self
            .sample
            .grid
            .as_ref()
            .filter(|_| self.report.derived.is_map && self.terms().is_empty());
        let whole = image.map(|grid| Targets::Grid(grid.lattice.shape[0], grid.lattice.shape[1]));
        let targets = whole
            .as_ref()
            .filter(|_| matches!(targets, Targets::Stations))
            .unwrap_or(targets);
        let own_times = match targets {
            Targets::At(given) => self.add_listed(&mut record, given, steps, &mut notes)?,
            Targets::Stations => self
                .add_stations(&mut record, &data, latest, &mut notes)
                .map(|()| false)?,
            &Targets::Grid(east, north) => self
                .add_grid(&mut record, [east, north], latest, &mut notes)
                .map(|()| false)?,
        };
        let gives = |data: &Data| {
            let has_all = |table: Arc<Table>| {
                self.terms()
                    .iter()
                    .all(|name| table.find(&[name]).is_some())
            };
            data.stations.is_some() || data.table(&self.request(false)).is_ok_and(has_all)
        };
        if self.sample.moving
            && !self.terms().is_empty()
            && !matches!(targets, Targets::At(data) if gives(data))
        {
            notes.push(format!(
                "the sensors move, so each place keeps the {} of its last \
                 reading: if that changes over time, give it for each time \
                 with --at",
                self.terms().join(" and ")
            ));
        }
        if !own_times {
            let places = std::mem::take(&mut record.stamps);
            let steps = self.steps(steps, places.len(), &mut notes)?;
            let count = (steps.end() - steps.start() + 1) as usize;
            let total = count as f64 * places.len() as f64;
            require!(
                total <= MOST_TARGETS,
                "{total:.0} predictions are over the limit of {MOST_TARGETS}: \
                 ask for fewer points or steps"
            );
            self.solver.memory().check(
                300.0 * total,
                &format!("a table of {total:.0} predictions"),
                "ask for fewer points or steps",
            )?;
            // `factor(time)` says little of a step between those that were read.
            let is_wanted = |step: &i64| *step > latest.step || self.sample.trend.knows(*step);
            let steps = match steps.clone().any(|step| is_wanted(&step)) {
                true => Vec::from_iter(steps.filter(is_wanted)),
                false => steps.collect(),
            };
            let count = steps.len();
            record.values = record.values.repeat(count);
            record.stamps = steps
                .into_iter()
                .flat_map(|step| places.iter().map(move |&stamp| Stamp { step, ..stamp }))
                .collect();
            record
                .covariates
                .iter_mut()
                .for_each(|column| *column = column.repeat(count));
            self.check_times(&record, places.len(), |_| "--from".into())?;
        }
        notes.extend(self.cautions(&record, latest.step));
        notes.extend(self.guidance_notes(&record));
        let rows = std::mem::take(&mut record.values)
            .into_iter()
            .map(|row| row as usize)
            .collect();
        Ok(Resolved {
            record,
            rows,
            notes,
        })
    }

    /// The covariates at some places, from those that are known at each. An auxiliary one
    /// that is not takes its neutral value.
    fn covariates_at(
        &self,
        known: Vec<Option<Vec<f64>>>,
        count: usize,
        why: &str,
        notes: &mut Vec<String>,
    ) -> Result<Vec<Vec<f64>>> {
        let names = &self.sample.trend.covariates;
        let column = |((known, role), name): ((Option<Vec<f64>>, Option<Role>), &String)| match (
            known, role,
        ) {
            (Some(values), _) => Ok(values),
            (None, Some(role)) => {
                notes.push(role.note(name));
                Ok(vec![role.neutral(); count])
            }
            (None, None) => Err(self.needs_covariates(why)),
        };
        known
            .into_iter()
            .zip(self.sample.options.roles(names.len()))
            .zip(names)
            .map(column)
            .collect()
    }

    /// Adds a table's rows, with their numbers as values, and says whether they keep their own times.
    fn add_listed(
        &self,
        record: &mut Record,
        given: &Data,
        steps: Steps,
        notes: &mut Vec<String>,
    ) -> Result<bool> {
        let (table, rows) = self.rows(given, &self.request(false))?;
        let table = &*table;
        // A grid's frames, a generator and the steps of a response have no times between them.
        let is_continuous = self
            .specification
            .latent()
            .is_ok_and(|latent| latent.is_continuous_in_time())
            && !self.solver.is_spectral()
            && self.sample.network.is_empty()
            && self.solver.comm.is_alone();
        record.stamps = record.locate(&rows, table, is_continuous, notes)?;
        record.covariates.clone_from(&rows.covariates);
        record.values = rows.origins().map(|row| row as f64).collect();
        notes.extend(rows.absent.iter().cloned());
        self.sample
            .trend
            .check_levels(record)
            .map_err(|error| error.within(&table.source))?;
        let places: Vec<usize> = record
            .stamps
            .iter()
            .map(|stamp| stamp.site as usize)
            .collect();
        for mesh in self.specification.meshes() {
            record.check_within(mesh, &places, |place| Ok(rows.origin_of(place, table)))?;
        }
        let wanted = record.bounds(places.into_iter());
        let known = self.map_bounds();
        let furthest = wanted
            .corners()
            .iter()
            .map(|&p| distance(p, [0.0; 2]))
            .fold(0.0, f64::max);
        let huddled = !record.frame.is_global
            && wanted.diagonal() > 0.0
            && 100.0 * furthest < known.diagonal();
        if huddled
            || !record.frame.is_global
                && known.distance(wanted.centre()) > 10.0 * known.diagonal()
                && known.diagonal() > 0.0
        {
            notes.push(format!(
                "{}: the targets span {wanted}, and the data {known}: check \
                 their units",
                table.source
            ));
        }
        match (&rows.times, steps) {
            (Some(_), Steps::Observed | Steps::UpTo(_) | Steps::Last) => self
                .check_times(record, record.stamps.len(), |k| table.place(rows.origin(k)))
                .map(|()| true),
            (Some(_), Steps::Ahead(_)) => {
                record.drop_offsets();
                let ahead = self.steps(steps, 0, &mut Vec::new())?;
                if record.covariates.len() > rows.absent.len() && covers(record, &ahead) {
                    *record = record.select(|stamp| ahead.contains(&stamp.step));
                    return Ok(true);
                }
                if let Some(name) = self.timed_covariate(record) {
                    let [first, last] =
                        [ahead.start(), ahead.end()].map(|&step| record.clock.write(step));
                    return Err(input!(
                        "{}: it gives `{name}` for other times than the forecast's, {first} to \
                         {last}: give a row for each place at each of those, or use `predict` for \
                         the targets' own times. If `{name}` does not change, drop the times",
                        table.source
                    ));
                }
                *record = each_place_once(record);
                notes.push("the targets' own times were not used: `predict` uses them".into());
                Ok(false)
            }
            _ => Ok(false),
        }
    }

    /// A covariate of some targets that is not known to hold at other times than theirs. It is
    /// known to if it never changed at a place, in the targets or in the data, though it could have.
    fn timed_covariate(&self, targets: &Record) -> Option<&String> {
        let revisits = |record: &Record| record.count() > 2 * record.observed().len();
        let could_change = !self.sample.moving || revisits(targets);
        let [own, fitted] = [targets, &self.sample.record].map(steady_covariates);
        let names = &self.sample.trend.covariates;
        let is_timed = |&k: &usize| {
            // An offset or a number of trials is the targets' own choice.
            own[k].is_none() || k < self.terms().len() && (fitted[k].is_none() || !could_change)
        };
        (0..names.len()).find(is_timed).map(|k| &names[k])
    }

    fn add_stations(
        &self,
        record: &mut Record,
        data: &Record,
        latest: Stamp,
        notes: &mut Vec<String>,
    ) -> Result<()> {
        let last = self.sample.record.ends()[1];
        let mut places = data
            .select(|stamp| {
                !self.sample.moving || (stamp.replicate, stamp.step) == (last.replicate, last.step)
            })
            .observed();
        if data.clock.is_irregular() {
            // Each reading has a place of its own, and a station's last stands for it.
            let stations = data.stations();
            let last: BTreeMap<u32, usize> = places
                .iter()
                .map(|&place| (stations[place], place))
                .collect();
            places = last.into_values().collect();
        }
        let own = |values: Vec<f64>| places.iter().map(|&place| values[place]).collect();
        let known = steady_covariates(data)
            .into_iter()
            .map(|values| values.map(own))
            .collect();
        record.covariates = self.covariates_at(known, places.len(), "change over time", notes)?;
        record.stamps = places
            .into_iter()
            .map(|place| Stamp {
                site: place as u32,
                ..latest
            })
            .collect();
        record.drop_offsets();
        Ok(())
    }

    fn add_grid(
        &self,
        record: &mut Record,
        [east, north]: [usize; 2],
        latest: Stamp,
        notes: &mut Vec<String>,
    ) -> Result<()> {
        require!(
            east > 0 && north > 0 && east as f64 * north as f64 <= MOST_TARGETS / 10.0,
            "a grid must have from 1 to {} points, not {east} x {north}",
            MOST_TARGETS / 10.0
        );

        let mut lattice = self.map_bounds().lattice([east, north]);
        for locator in self.specification.meshes().map(Locator::new) {
            lattice.retain(|&position| locator.locate(record.frame.project(position)).is_some());
        }
        require!(
            !lattice.is_empty(),
            "no point of the grid lies on the mesh: ask for a finer grid"
        );
        if lattice.len() < east * north {
            notes.push(format!(
                "{} points of the grid lie off the mesh, and were left out",
                east * north - lattice.len()
            ));
        }
        let variables = record.variables.len().max(1);
        record.stamps = (record.places.len() as u32..)
            .take(lattice.len() * variables)
            .map(|site| Stamp { site, ..latest })
            .collect();
        let places = |variable| {
            lattice.iter().map(move |&position| Place {
                name: None,
                position,
                variable,
                offset: 0.0,
            })
        };
        record.places.extend((0..variables as u16).flat_map(places));
        let unknown = vec![None; record.covariates.len()];
        record.covariates =
            self.covariates_at(unknown, record.stamps.len(), "a grid lacks", notes)?;
        Ok(())
    }

    fn needs_covariates(&self, which: &str) -> Error {
        input!(
            "the mean has covariates ({}), which {which}: give them in a table \
             of targets with --at",
            self.terms().join(", ")
        )
    }

    /// A note on each covariate that some target has far outside the range of the data's.
    fn extrapolations(&self, targets: &Record) -> impl Iterator<Item = String> {
        let record = &self.sample.record;
        let of_term = move |(k, name): (usize, &String)| {
            let [low, high] = record
                .comm
                .quantiles(record.covariates[k].clone(), [0.0, 1.0])?;
            // A model that has let its old readings go no longer knows the whole range.
            let reach = if self.exact_from.is_some() { 10.0 } else { 1.0 } * (high - low);
            let is_far = |value: &&f64| !(low - reach..=high + reach).contains(value);
            let mut far = targets.covariates[k].iter().filter(is_far);
            let first = far.next().filter(|_| record.levels_of(k).is_empty())?;
            Some(format!(
                "{} targets have `{name}` far outside the range of the data, {} to {}, such as {first}: \
                 check its unit, and any code for a missing value",
                1 + far.count(),
                crate::text::short(low),
                crate::text::short(high)
            ))
        };
        self.terms().iter().enumerate().filter_map(of_term)
    }

    /// Notes on targets with strange covariates, past the end of the wind, or inside a barrier.
    fn cautions(&self, targets: &Record, last: i64) -> Vec<String> {
        let mut notes = Vec::from_iter(self.extrapolations(targets));
        if self.wind().is_some_and(|wind| {
            targets
                .stamps
                .iter()
                .any(|stamp| stamp.step > last && !wind.covers(stamp.step))
        }) {
            notes.push(
                "the wind ends before these times, so its last value was held: \
                 give a newer one with --set model.wind=FILE"
                    .into(),
            );
        }
        if let Some(barrier) = self.barrier() {
            let inside: Vec<bool> = targets
                .points()
                .into_iter()
                .map(|point| barrier.contains(point))
                .collect();
            let count = targets
                .stamps
                .iter()
                .filter(|stamp| inside[stamp.site as usize])
                .count();
            notes.extend((count > 0).then(|| {
                format!(
                    "{count} targets lie inside mesh.barrier, where the field \
                     has no meaning: mask them"
                )
            }));
        }
        notes
    }

    /// The box that maps cover: that of the data, widened if they lie along a
    /// line.
    pub(crate) fn map_bounds(&self) -> Bounds {
        let record = &self.sample.record;
        let mut bounds = PlaceSummary::of(&record.observed_positions(), record.place_comm).region;
        let pad = bounds.diagonal() / 20.0;
        for axis in (0..2).filter(move |&axis| bounds.sides()[axis] == 0.0) {
            (bounds.low[axis], bounds.high[axis]) =
                (bounds.low[axis] - pad, bounds.high[axis] + pad);
        }
        bounds
    }
}

/// A table with the station, the coordinates, the time and the replicate of
/// each stamp of a record.
pub fn labels(record: &Record) -> Result<Table> {
    let stamps = &record.stamps;
    let mut table = Table {
        georeference: record.frame.georeference.clone(),
        calendar: record.clock.style.calendar(),
        zone: record.clock.style.stated_zone(),
        ..Table::new("the result")
    };
    let places = || {
        stamps
            .iter()
            .map(|stamp| &record.places[stamp.site as usize])
    };
    if places().any(|place| place.name.is_some()) {
        table = table.with_text(
            "station",
            places().map(|place| place.name.as_deref().unwrap_or_default()),
        )?;
    }
    let first = table.columns.len();
    table.axes = Some(Axes {
        columns: [first, first + 1],
        geographic: record.frame.centre.is_some(),
    });
    for (axis, name) in record.frame.names.iter().enumerate() {
        table = table.with_numbers(name, places().map(|place| place.position[axis]).collect())?;
    }
    table = table.with("time", record.times())?;
    if !record.replicates.is_empty() {
        table = table.with_text(
            "replicate",
            stamps
                .iter()
                .map(|stamp| &record.replicates[stamp.replicate as usize]),
        )?;
    }
    if !record.variables.is_empty() {
        table = table.with_text(
            "variable",
            places().map(|place| &record.variables[usize::from(place.variable)]),
        )?;
    }
    Ok(table)
}
