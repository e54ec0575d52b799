//! Where and when to predict, and the first columns of the table that answers.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use crate::data::{Data, Place, Record, Request, Rows, Stamp, Table, Variables};
use crate::error::{Result, input, require};
use crate::mesh::Locator;
use crate::mesh::geometry::distance;
use crate::model::Model;

/// With no times given, a prediction covers at most this many of the last steps.
const RECENT: i64 = 24;
const MOST_TARGETS: f64 = 2e8;

/// The places of a prediction.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Targets {
    /// The places that were observed. For sensors that move, those of the last step.
    Stations,
    /// The rows of a table: coordinates or stations' names, the mean's covariates, and times if it has them.
    At(Data),
    /// This many points east and north, over the box that holds the data.
    Grid(usize, usize),
}

/// Which steps targets with no times of their own are wanted at.
#[derive(Clone, Copy, Debug)]
pub enum Steps {
    /// Those within `data.from` and `data.until`, or else the recent ones.
    Observed,
    Last,
    /// This many after the last observation, whatever times the targets have.
    Ahead(usize),
    /// Up to this many of the last observed steps, and this many after them.
    Around(usize, usize),
}

/// Targets as the rows of a record with no values, in the order of the answer.
pub struct Resolved {
    pub record: Record,
    pub notes: Vec<String>,
}

impl Model {
    /// Reads a table that is given to the model. A station that is only named is one of the model's own.
    pub(crate) fn rows(&self, data: &Data, request: &Request) -> Result<Rows> {
        Rows::read(&data.table, data.stations.as_deref().or(self.station_table()?.as_ref()), request)
    }

    fn station_table(&self) -> Result<Option<Table>> {
        let record = &self.sample.record;
        let latest: BTreeMap<&String, &Place> =
            record.places.iter().filter_map(|place| Some((place.name.as_ref()?, place))).collect();
        let mut table = Table::new("the model's stations").with_text("station", latest.keys())?;
        for (axis, name) in
            [["x", "y"], ["lon", "lat"]][usize::from(record.frame.centre.is_some())].into_iter().enumerate()
        {
            table = table.with_numbers(name, latest.values().map(|place| place.position[axis]).collect())?;
        }
        if let Some(covariates) = self.steady_covariates() {
            let numbers: HashMap<_, _> =
                record.places.iter().enumerate().map(|(k, place)| (place.name.as_ref(), k)).collect();
            for (name, values) in self.sample.trend.covariates.iter().zip(covariates) {
                table = table
                    .with_numbers(name, latest.keys().map(|&name| values[numbers[&Some(name)]]).collect())?;
            }
        }
        Ok((!latest.is_empty()).then_some(table))
    }

    /// Each covariate by place, if none of them has changed over time at any place.
    fn steady_covariates(&self) -> Option<Vec<Vec<f64>>> {
        let record = &self.sample.record;
        let by_place = |column: &Vec<f64>| {
            let readings =
                || record.stamps.iter().map(|stamp| stamp.site as usize).zip(column.iter().copied());
            let mut values = vec![f64::NAN; record.places.len()];
            let last: Vec<_> = readings().collect::<HashMap<_, _>>().into_iter().collect();
            record.team.concat(last).into_iter().for_each(|(place, value)| values[place] = value);
            record.team.all(readings().all(|(place, value)| values[place] == value)).then_some(values)
        };
        record.covariates.iter().map(by_place).collect()
    }

    pub(crate) fn request(&self, values: bool) -> Request<'_> {
        let (sample, record) = (&self.sample, &self.sample.record);
        let (geographic, style) = (record.frame.centre.is_some(), Some(record.clock.style));
        Request {
            options: &sample.options,
            covariates: &sample.trend.covariates,
            values,
            geographic,
            style,
            variables: Variables::Known(&record.variables),
            shared: false,
        }
    }

    /// The first and the last step that `data.from` and `data.until` allow, if either is set.
    fn window(&self) -> Result<[Option<i64>; 2]> {
        let (clock, options) = (&self.sample.record.clock, &self.sample.options);
        let bound = |option: &str, text: &Option<String>| {
            text.as_ref().map(|text| clock.style.bound(option, text)).transpose()
        };
        let (from, until) = (bound("--from", &options.from)?, bound("--until", &options.until)?);
        Ok([from.map(|from| clock.first_from(from[0])), until.map(|until| clock.last_until(until[1]))])
    }

    fn steps(&self, steps: Steps, notes: &mut Vec<String>) -> Result<std::ops::RangeInclusive<i64>> {
        let (runs, clock) = (self.sample.runs(), &self.sample.record.clock);
        let (first, last) = (
            runs[runs.len() - 1].steps.start.max(self.exact_from.unwrap_or(i64::MIN)),
            runs[runs.len() - 1].steps.end - 1,
        );
        let window = self.window()?;
        if matches!(steps, Steps::Ahead(_)) && window != [None; 2] {
            notes.push("--from and --until have no effect on steps ahead: to forecast from an earlier time, fit with --until".into());
        }
        if self.sample.record.replicates.len() > 1 {
            notes
                .push("targets are in the last replicate, unless a `replicate` column says otherwise".into());
        }
        let steps = match (steps, window) {
            (Steps::Ahead(count), _) => last + 1..=last.saturating_add(count.min(1 << 40) as i64),
            (Steps::Around(past, ahead), _) => {
                first.max(last + 1 - past as i64)..=last + ahead.min(1 << 40) as i64
            }
            (Steps::Last, [None, None]) => last..=last,
            (_, [None, None]) if last - first >= RECENT => {
                notes.push(format!(
                    "predicted the last {RECENT} steps, from {}: --from and --until choose others",
                    clock.write(last + 1 - RECENT)
                ));
                last + 1 - RECENT..=last
            }
            (_, [from, until]) => from.unwrap_or(first)..=until.unwrap_or(last.max(from.unwrap_or(last))),
        };
        require!(
            !steps.is_empty(),
            "there are no steps to predict: check --steps, --from and --until. The data end at {}",
            clock.write(last)
        );
        Ok(steps)
    }

    pub(crate) fn resolve(&self, targets: &Targets, steps: Steps) -> Result<Resolved> {
        let (data, mut notes) = (&self.sample.record, self.columns.notes.clone());
        let (mut record, latest) = (data.blank(), data.ends()[1]);
        let needs = |what: &str| {
            input!(
                "the mean has covariates ({}), which {what}: give them in a table of targets with --at",
                self.sample.trend.covariates.join(", ")
            )
        };
        let mut timed = None;
        record.variances = None;
        match targets {
            Targets::At(given) => {
                let (rows, table) = (self.rows(given, &self.request(false))?, &given.table);
                record.stamps = record.locate(&rows, table, &mut notes)?;
                let origin = |k: usize| table.place(rows.origin[k]);
                if let Some(mesh) = self.specification.mesh() {
                    let places: Vec<usize> = record.stamps.iter().map(|stamp| stamp.site as usize).collect();
                    record.check_within(mesh, &places, |place| {
                        origin(places.iter().position(|&other| other == place).unwrap_or(0))
                    })?;
                }
                let (wanted, known) =
                    (record.bounds(record.stamps.iter().map(|stamp| stamp.site as usize)), self.map_bounds());
                let huddled = wanted.diagonal() > 0.0
                    && 100.0 * wanted.corners().iter().map(|&p| distance(p, [0.0; 2])).fold(0.0, f64::max)
                        < known.diagonal();
                if huddled
                    || known.distance(wanted.centre()) > 10.0 * known.diagonal() && known.diagonal() > 0.0
                {
                    notes.push(format!(
                        "{}: the targets span {wanted}, and the data {known}: check their units",
                        table.source
                    ));
                }
                timed = rows.times.is_some().then(|| self.check_times(&record.stamps, origin));
                record.covariates = rows.covariates;
            }
            Targets::Stations => {
                let moving = self.sample.moving;
                let places = data
                    .select(|stamp| {
                        !moving || (stamp.replicate, stamp.step) == (latest.replicate, latest.step)
                    })
                    .observed();
                let covariates = self.steady_covariates().ok_or_else(|| needs("change over time"))?;
                record.covariates = covariates
                    .iter()
                    .map(|values| places.iter().map(|&place| values[place]).collect())
                    .collect();
                record.stamps =
                    places.into_iter().map(|place| Stamp { site: place as u32, ..latest }).collect();
            }
            &Targets::Grid(east, north) => {
                require!(
                    east > 0 && north > 0 && east as f64 * north as f64 <= MOST_TARGETS / 10.0,
                    "a grid must have from 1 to {} points, not {east} x {north}",
                    MOST_TARGETS / 10.0
                );
                record.covariates.is_empty().then_some(()).ok_or_else(|| needs("a grid lacks"))?;
                let (mut lattice, locator) =
                    (self.map_bounds().lattice([east, north]), self.specification.mesh().map(Locator::new));
                lattice.retain(|&position| {
                    locator
                        .as_ref()
                        .is_none_or(|locator| locator.locate(data.frame.project(position)).is_some())
                });
                require!(!lattice.is_empty(), "no point of the grid lies on the mesh: ask for a finer grid");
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
                let places =
                    |variable| lattice.iter().map(move |&position| Place { name: None, position, variable });
                record.places.extend((0..variables as u16).flat_map(places));
            }
        }
        let own_times = match (timed, steps) {
            (Some(checked), Steps::Observed | Steps::Last) => checked.map(|()| true)?,
            (Some(_), Steps::Ahead(_)) => {
                let stands = self.keep_ahead(&mut record, &self.steps(steps, &mut Vec::new())?);
                notes.extend(
                    (!stands).then(|| "the targets' own times were not used: `predict` uses them".into()),
                );
                stands
            }
            _ => false,
        };
        if !own_times {
            let (steps, places) = (self.steps(steps, &mut notes)?, std::mem::take(&mut record.stamps));
            let count = (steps.end() - steps.start() + 1) as usize;
            let total = count as f64 * places.len() as f64;
            require!(
                total <= MOST_TARGETS,
                "{total:.0} predictions are over the limit of {MOST_TARGETS}: ask for fewer points or steps"
            );
            self.solver.memory().check(
                300.0 * total,
                &format!("a table of {total:.0} predictions"),
                "ask for fewer points or steps",
            )?;
            record.stamps =
                steps.flat_map(|step| places.iter().map(move |&stamp| Stamp { step, ..stamp })).collect();
            record.covariates.iter_mut().for_each(|column| *column = column.repeat(count));
            self.check_times(&record.stamps[..places.len()], |_| "--from".into())?;
        }
        let wind =
            self.specification.discretisation().and_then(|discretisation| discretisation.variation.wind());
        if wind.is_some_and(|wind| {
            record.stamps.iter().any(|stamp| stamp.step > latest.step && !wind.covers(stamp.step))
        }) {
            notes.push("the wind ends before these times, so its last value was held: give a newer one with --set model.wind=FILE".into());
        }
        if let Some(barrier) =
            self.specification.discretisation().and_then(|settings| settings.variation.barrier.as_ref())
        {
            let inside: Vec<bool> =
                record.points().into_iter().map(|point| barrier.contains(point)).collect();
            let count = record.stamps.iter().filter(|stamp| inside[stamp.site as usize]).count();
            notes.extend((count > 0).then(|| {
                format!("{count} targets lie inside mesh.barrier, where the field has no meaning: mask them")
            }));
        }
        Ok(Resolved { record, notes })
    }

    /// Sites for a forecast may come with times. If these are the forecast's own steps, the rows stand,
    /// each with its covariates. Otherwise the times are dropped, and each place is kept once.
    fn keep_ahead(&self, record: &mut Record, steps: &std::ops::RangeInclusive<i64>) -> bool {
        let times: BTreeSet<i64> = record.stamps.iter().map(|stamp| stamp.step).collect();
        let stands = !record.covariates.is_empty() && steps.clone().all(|step| times.contains(&step));
        let seen = std::cell::RefCell::new(HashSet::new());
        record.values = vec![0.0; record.stamps.len()];
        *record = record.select(|stamp| {
            if stands {
                steps.contains(&stamp.step)
            } else {
                seen.borrow_mut().insert((stamp.replicate, stamp.site))
            }
        });
        stands
    }

    /// The model starts at the first observation of each replicate, and cannot look further back.
    fn check_times(&self, stamps: &[Stamp], origin: impl Fn(usize) -> String) -> Result<()> {
        let (runs, clock) = (self.sample.runs(), &self.sample.record.clock);
        for (k, stamp) in stamps.iter().enumerate() {
            let run = runs
                .get(runs.partition_point(|run| run.replicate < stamp.replicate))
                .filter(|run| run.replicate == stamp.replicate);
            let first = run
                .ok_or_else(|| input!("{}: the model has no data of this replicate", origin(k)))?
                .steps
                .start;
            let (first, why) = match self.exact_from.filter(|&from| from > first) {
                Some(from) => (
                    from,
                    "the first step that `update` has kept: use the earlier model, or update with --keep-history",
                ),
                None => (first, "the first observation, where the model starts: ask for later times"),
            };
            require!(
                stamp.step >= first,
                "{}: the time {} is before {}, {why}",
                origin(k),
                clock.write(stamp.step),
                clock.write(first)
            );
        }
        Ok(())
    }

    /// The box that maps cover: that of the data, widened if they lie along a line.
    pub(crate) fn map_bounds(&self) -> crate::mesh::Bounds {
        let record = &self.sample.record;
        let positions: Vec<_> = record
            .observed()
            .into_iter()
            .map(|place| record.frame.unwrapped(record.places[place].position))
            .collect();
        let mut bounds = crate::spde::choose::region(&positions);
        let pad = bounds.diagonal() / 20.0;
        for axis in (0..2).filter(move |&axis| bounds.sides()[axis] == 0.0) {
            (bounds.low[axis], bounds.high[axis]) = (bounds.low[axis] - pad, bounds.high[axis] + pad);
        }
        bounds
    }
}

/// A table with the station, the coordinates, the time and the replicate of each stamp of a record.
pub fn labels(record: &Record) -> Result<Table> {
    let (stamps, mut table) = (&record.stamps, Table::new("the result"));
    let places = || stamps.iter().map(|stamp| &record.places[stamp.site as usize]);
    if places().any(|place| place.name.is_some()) {
        table =
            table.with_text("station", places().map(|place| place.name.as_deref().unwrap_or_default()))?;
    }
    for (axis, name) in record.frame.names.iter().enumerate() {
        table = table.with_numbers(name, places().map(|place| place.position[axis]).collect())?;
    }
    table = table.with("time", record.clock.column(stamps.iter().map(|stamp| stamp.step)))?;
    if !record.replicates.is_empty() {
        table = table.with_text(
            "replicate",
            stamps.iter().map(|stamp| &record.replicates[stamp.replicate as usize]),
        )?;
    }
    if !record.variables.is_empty() {
        table = table
            .with_text("variable", places().map(|place| &record.variables[usize::from(place.variable)]))?;
    }
    Ok(table)
}
