//! Universal kriging, from only as much of the record as the field remembers.

use std::sync::Arc;

use faer::prelude::*;

use crate::data::{Predictive, Record, Series, Stamp, Stretch};
use crate::engine::plan::{Job, Task};
use crate::engine::{Accuracy, Doubts};
use crate::error::{Error, Result};
use crate::family::Family;
use crate::family::noise::Noise;
use crate::linalg::{Linearised, dense};
use crate::model::{Model, Sample, settle};

/// The longest memory that is looked for. A field that remembers longer is given the whole record.
const LONGEST_MEMORY: usize = 20_000;

/// Predictions on the transformed scale.
#[derive(Default)]
pub struct Kriged {
    pub means: Vec<f64>,
    /// The variance of trend plus field, and what a new measurement adds to it.
    pub variances: Vec<f64>,
    pub noise: Vec<f64>,
    pub doubts: Doubts,
}

/// The rows that bear on some targets, laid out with them.
pub struct Neighbourhood {
    pub series: Arc<Series>,
    /// The series' rows.
    pub rows: Record,
    /// For each target, its place among the series' targets.
    pub ranks: Vec<usize>,
}

impl Neighbourhood {
    /// The rows of a sample that lie within `memory` steps of the targets.
    pub fn new(sample: &Sample, runs: &[Stretch], memory: usize, targets: &Record) -> Result<Self> {
        let mut order: Vec<usize> = (0..targets.stamps.len()).collect();
        order.sort_by_key(|&k| targets.stamps[k]);
        let (sorted, mut ranks): (Vec<Stamp>, _) =
            (order.iter().map(|&k| targets.stamps[k]).collect(), vec![0; order.len()]);
        order.iter().enumerate().for_each(|(rank, &k)| ranks[k] = rank);
        let stretches = Stretch::around(runs, &sorted, memory);
        let slab = || sample.of(sample.record.clone().dealt(&stretches).beside(targets));
        let slab = (!sample.record.team.is_alone()).then(slab);
        let (sample, places) = slab.as_ref().map_or((sample, targets), |slab| (slab, &slab.record));
        let (series, kept) = sample.arrange(&stretches, places, &sorted)?;
        Ok(Self {
            series,
            rows: Record { places: places.places.clone(), ..sample.record.pick(&kept) },
            ranks,
        })
    }

    /// The places and times of the targets, in the series' order.
    pub fn sorted(&self, targets: &Record) -> Record {
        let mut stamps = targets.stamps.clone();
        self.ranks.iter().zip(&targets.stamps).for_each(|(&rank, &stamp)| stamps[rank] = stamp);
        Record { stamps, ..targets.blank() }
    }
}

/// A fitted model set to predict from a sample, which may be longer or shorter than the one that it was fitted to.
pub struct Kriging<'a> {
    pub model: &'a Model,
    pub family: Arc<dyn Family>,
    pub sample: &'a Sample,
    pub runs: Vec<Stretch>,
    pub memory: usize,
}

impl<'a> Kriging<'a> {
    /// `runs` are those of the sample or of a record that contains it, and `last` is the latest step to be predicted.
    pub fn new(model: &'a Model, sample: &'a Sample, runs: Vec<Stretch>, last: i64) -> Result<Self> {
        let family = model.specification.family()?;
        let span = runs
            .iter()
            .map(|run| (run.steps.end.max(last + 1) - run.steps.start) as usize)
            .max()
            .unwrap_or(1);
        let memory = Some(family.memory(&model.report.parameters, span.min(LONGEST_MEMORY))?)
            .filter(|&memory| memory < LONGEST_MEMORY);
        Ok(Self { model, family, sample, runs, memory: memory.unwrap_or(span) })
    }

    pub fn job(&self, series: &Arc<Series>, task: Task) -> Job<'_> {
        Job { series: series.clone(), at: &self.model.report.parameters, task, solver: self.model.solver }
    }

    /// The targets with the rows that bear on them, and X for those rows.
    pub fn neighbourhood(&self, targets: &Record) -> Result<(Arc<Series>, Mat<f64>, Vec<usize>)> {
        let Neighbourhood { series, rows, ranks } =
            Neighbourhood::new(self.sample, &self.runs, self.memory, targets)?;
        Ok((series, self.sample.of(rows).columns(), ranks))
    }

    pub fn krige(&self, targets: &Record) -> Result<Kriged> {
        let (series, columns, ranks) = self.neighbourhood(targets)?;
        self.model.monitor.say(&format!(
            "kriging {} targets from {} observations",
            ranks.len(),
            series.count()
        ))?;
        let mut engine = self
            .family
            .engine(
                &self.job(&series, if self.model.columns.means_only { Task::Means } else { Task::Kriging }),
            )?
            .engine;
        settle(engine.as_mut(), &Linearised::constant(self.model.report.parameters.clone()), Accuracy::Full)?;
        let means = engine.means(columns.as_ref())?;
        let variances =
            if self.model.columns.means_only { vec![0.0; ranks.len()] } else { engine.variances()? };
        let mut kriged = self.finish(
            targets,
            dense::rows(means.as_ref(), &ranks),
            ranks.iter().map(|&rank| variances[rank]).collect(),
        )?;
        kriged.doubts = engine.doubts();
        Ok(kriged)
    }

    /// From simple kriging of each column of X to universal kriging of the response.
    pub fn finish(&self, targets: &Record, columns: Mat<f64>, variances: Vec<f64>) -> Result<Kriged> {
        let (trend, gls, noise) = (&self.sample.trend, self.model.normal.gls()?, |place: usize| {
            Noise::of(&self.model.report.parameters, targets.places[place].variable.into())
        });
        let (means, doubts) = gls.apply((columns - trend.columns(targets, |_| 0.0)).as_ref());
        // A station with no mean of its own is one more draw from among those that have one.
        let (own, coefficients) = (trend.stations(), trend.coefficients(gls.coefficients().as_ref()));
        let between = |variable: usize| {
            let mut levels: Vec<f64> = own
                .values()
                .filter(|&&column| trend.owner(column) == variable)
                .map(|&column| coefficients[column])
                .collect();
            levels.sort_by(f64::total_cmp);
            let centre = levels.iter().sum::<f64>() / levels.len().max(1) as f64;
            levels.iter().map(|level| (level - centre).powi(2)).sum::<f64>()
                / (levels.len().max(2) - 1) as f64
        };
        let between: Vec<f64> = (0..targets.variables.len().max(1)).map(between).collect();
        let (stations, sites) = (targets.stations(), self.sample.sites(targets));
        let places = || targets.stamps.iter().map(|stamp| stamp.site as usize);
        let variance = |((field, trend), place): ((f64, f64), usize)| {
            field.max(0.0)
                + trend
                + if own.contains_key(&stations[place]) {
                    0.0
                } else {
                    between[usize::from(targets.places[place].variable)]
                }
        };
        let kriged = Kriged {
            means,
            variances: variances.into_iter().zip(doubts).zip(places()).map(variance).collect(),
            noise: places()
                .map(|place| {
                    noise(place).sd.powi(2)
                        + if sites[place].station.is_some() { 0.0 } else { noise(place).station_sd.powi(2) }
                })
                .collect(),
            doubts: Doubts::default(),
        };
        match kriged.means.iter().chain(&kriged.variances).all(|x| x.is_finite()) {
            true => Ok(kriged),
            false => Err(Error::Numerical(
                "the prediction overflows, because this scheme is unstable: fit with model.boundary=inflow"
                    .into(),
            )),
        }
    }
}

impl Kriged {
    pub fn pick(&self, targets: &[usize]) -> Self {
        let [means, variances, noise] =
            [&self.means, &self.variances, &self.noise].map(|all| targets.iter().map(|&k| all[k]).collect());
        Self { means, variances, noise, doubts: self.doubts.clone() }
    }

    /// The distribution of trend plus field at a target, and that of a new measurement.
    pub fn at(&self, k: usize, model: &Model) -> [Predictive; 2] {
        [0.0, self.noise[k]].map(|noise| Predictive {
            transform: model.sample.transform,
            centre: self.means[k],
            spread: (self.variances[k] + noise).sqrt(),
        })
    }
}
