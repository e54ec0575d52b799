//! Means and totals over cells or regions, with intervals from the joint posterior.

mod groups;
mod variance;

use indexmap::IndexSet;

use self::groups::{Groups, Membership};
use super::{Resolved, Simulation, Steps, Targets, quantile_name};
use crate::data::{ByTails, Data, Record, Request, Table, Transform};
use crate::error::{Result, require};
use crate::linalg::special::normal_quantile;
use crate::linalg::{moments, quantile};
use crate::mesh::sphere::RADIUS;
use crate::mesh::{Point, Polygon};
use crate::model::{Kind, Model};

/// A region is integrated over about this many points, or fewer if there are many regions.
const POINTS: [usize; 2] = [40, 600];
const ALL_POINTS: usize = 3000;
/// Beyond this many cells and steps, only the last steps are taken unless others are asked for.
const MOST_TARGETS: usize = 1_000_000;
/// The draws are as many as make this many numbers, within these limits.
const NUMBERS: usize = 20_000_000;
const DRAWS: [usize; 2] = [256, 4000];
/// With no mesh and more places than a network has, each number costs this many times as much.
const NETWORK: usize = 150;
const WAVES: usize = 20;

/// What is made of the cells' values.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Statistic {
    /// Σ weight × value / Σ weight.
    #[default]
    Mean,
    /// Σ weight × value.
    Total,
}

/// Named polygons, in the data's own coordinates. [`Regions::read`] makes them.
#[derive(Clone, Debug)]
pub struct Regions(pub(crate) Vec<(String, Vec<Polygon>)>);

/// What to aggregate. The default is the mean of the stations, at each step of the data.
///
/// ```
/// use driftfield::{Aggregation, Statistic};
///
/// let mut aggregation = Aggregation::default();
/// aggregation.statistic = Statistic::Total;
/// aggregation.steps = Some(2);
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Aggregation {
    /// Targets, as in [`Targets::At`]. A column `region` groups them.
    pub cells: Option<Data>,
    /// They group the cells. With no cells, each is integrated over its area.
    pub regions: Option<Regions>,
    /// The column of the weights, among the cells or else in the fit's table of stations. They are otherwise 1.
    pub weight: Option<String>,
    /// A mean or a total.
    pub statistic: Statistic,
    /// Forecast this many steps after the last observation.
    pub steps: Option<usize>,
}

/// Points on a lattice in a polygon, and the area that each stands for.
fn quadrature(polygon: &Polygon, count: usize) -> (Vec<Point>, f64) {
    let bounds = polygon.bounds();
    let area = polygon.measure().0;
    let spacing = (area / count as f64).sqrt().max(bounds.diagonal() / 2000.0);
    let counts = bounds
        .sides()
        .map(|side| (side / spacing).ceil().max(1.0) as usize);
    let centre = |axis: usize, k: usize| {
        bounds.low[axis] + (k as f64 + 0.5) * bounds.sides()[axis] / counts[axis] as f64
    };
    let lattice =
        (0..counts[1]).flat_map(|j| (0..counts[0]).map(move |i| [centre(0, i), centre(1, j)]));
    let mut points = Vec::from_iter(lattice.filter(|&point| polygon.contains(point)));
    if points.is_empty() {
        points.extend(polygon.rings.iter().flatten());
    }
    let share = area / points.len() as f64;
    (points, share)
}

impl Model {
    /// Cells that cover some regions, with the columns `region` and `area`.
    fn cells_of(&self, Regions(regions): &Regions) -> Result<Data> {
        let sample = &self.sample;
        require!(
            self.terms().is_empty(),
            "the mean has covariates ({}), which a region lacks: give cells that have them with --at too",
            self.terms().join(", ")
        );
        let frame = &sample.record.frame;
        let count = (ALL_POINTS / regions.len().max(1)).clamp(POINTS[0], POINTS[1]);
        let mut cells = Vec::new();
        for (name, parts) in regions {
            if frame.is_spherical {
                // A square degree covers (πR/180)² cos φ.
                let (positions, degrees) = quadrature(&frame.in_degrees(parts), count);
                let area = |[_, lat]: Point| {
                    degrees * RADIUS.to_radians().powi(2) * lat.to_radians().cos()
                };
                cells.extend(
                    positions
                        .into_iter()
                        .map(|position| (name, position, area(position))),
                );
            } else {
                let (points, area) = quadrature(&frame.region(parts), count);
                cells.extend(
                    points
                        .into_iter()
                        .map(|point| (name, frame.unproject(point), area)),
                );
            }
        }
        let [east, north] = frame.standard_names();
        let table = Table::new("the points within the regions")
            .with_numbers(east, cells.iter().map(|cell| cell.1[0]).collect())?
            .with_numbers(north, cells.iter().map(|cell| cell.1[1]).collect())?
            .with_text("region", cells.iter().map(|cell| cell.0))?
            .with_numbers("area", cells.iter().map(|cell| cell.2).collect())?;
        Ok(Data::new(table))
    }

    /// From the cells' own columns.
    fn membership(
        &self,
        cells: Option<&Data>,
        weight: Option<&String>,
        resolved: &Resolved,
    ) -> Result<Membership> {
        let mut names = IndexSet::new();
        let Some(cells) = cells else {
            names.insert(String::new());
            let weights = self
                .sample
                .omitted
                .listed
                .weights(weight.map(String::as_str), &resolved.record)?;
            return Ok(Membership {
                names,
                shares: weights
                    .into_iter()
                    .map(|weight| (vec![0], weight))
                    .collect(),
            });
        };
        let extras = Vec::from_iter(weight.cloned().into_iter().chain(["region".into()]));
        let table = cells.table(&Request {
            extras: &extras,
            ..self.request(false)
        })?;
        let weight = weight.map(|name| table.named(name)).transpose()?;
        let label = table.find(&["region"]);
        let share = |&row: &usize| {
            let name = label.map_or(String::new(), |label| table.cell(row, label).into_owned());
            let weight = weight.map_or(Ok(1.0), |column| table.required(row, column))?;
            Ok((vec![names.insert_full(name).0], weight))
        };
        let shares = resolved.rows.iter().map(share).collect::<Result<_>>()?;
        Ok(Membership { names, shares })
    }

    /// The mean of each target, where that is known without draws.
    fn means(&self, targets: &Record) -> Result<Option<Vec<f64>>> {
        if matches!(self.specification.kind(), Kind::Generator(_)) {
            return Ok(None);
        }
        let mut model = self.clone();
        model.columns = Default::default();
        model.columns.now = self.columns.now;
        model.columns.means_only = self.is_linear();
        let resolved = Resolved {
            record: targets.clone(),
            rows: Vec::new(),
            notes: Vec::new(),
        };
        model.table_at(resolved)?.numbers("mean").map(Some)
    }

    /// Whether a sum of its predictions is Gaussian, given the parameters.
    fn is_linear(&self) -> bool {
        self.specification.latent().is_ok()
            && self.working.is_none()
            && self.sample.transform == Transform::None
            && !self.sample.is_bounded()
            && self.sample.omitted.guide.is_none()
            && self
                .calibration
                .as_ref()
                .is_none_or(|own| own.floor.is_none())
    }

    fn draws_for(&self, targets: &Record) -> usize {
        let nodes: usize = self
            .specification
            .meshes()
            .map(|mesh| mesh.nodes().len())
            .sum();
        let steps = self.report.steps.min(100);
        let size = targets.stamps.len()
            + (nodes + self.report.observations / self.report.steps.max(1)) * steps;
        let is_by_waves =
            nodes == 0 && targets.places.len() > NETWORK && !self.solver.is_spectral();
        let size = if is_by_waves { WAVES * size } else { size };
        (NUMBERS / size.max(1)).clamp(DRAWS[0], DRAWS[1])
    }

    /// The mean or the total of some cells at each step, as `time`, `mean`, `sd`, `q05` and `q95`,
    /// with `region` if there are several. It is of the readings' expected values, without their noise.
    /// Any [quantiles](Self::with_quantiles) that are asked for are those of new readings, with it.
    ///
    /// ```
    /// use driftfield::Aggregation;
    ///
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// let mut aggregation = Aggregation::default();
    /// aggregation.steps = Some(2);
    /// let table = model.aggregate(&aggregation)?;
    /// assert!(table.numbers("q05")?[1] < table.numbers("mean")?[1]);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn aggregate(&self, aggregation: &Aggregation) -> Result<Table> {
        let Aggregation {
            cells,
            regions,
            weight,
            statistic,
            steps,
        } = aggregation;
        if let (None, Some(regions), None) = (cells, regions, weight) {
            return self.aggregate(&Aggregation {
                cells: Some(self.cells_of(regions)?),
                regions: None,
                weight: Some("area".into()),
                ..*aggregation
            });
        }

        require!(
            self.sample.record.variables.len() <= 1,
            "the model has several variables, which cannot be added up: use `simulate`, and sum one"
        );
        let targets = cells.clone().map_or(Targets::Stations, Targets::At);
        let resolved = self.resolve(
            &targets,
            steps.map_or(Steps::UpTo(MOST_TARGETS), Steps::Ahead),
        )?;
        let mut membership = self.membership(cells.as_ref(), weight.as_ref(), &resolved)?;
        let Resolved {
            record, mut notes, ..
        } = resolved;
        if let Some(regions) = regions {
            membership.regroup(regions, &record)?;
        }
        let groups = Groups::new(&membership, &record, *statistic)?;
        let summaries = match self.in_closed_form(&record, &groups)? {
            Some(summaries) => summaries,
            None => self.by_draws(&record, &groups, &mut notes)?,
        };
        require!(
            summaries.iter().flatten().all(|x| x.is_finite()),
            "the total overflows: check that the cells' covariates and offset are like the data's"
        );
        let mut table = groups.labels(&membership, &record)?;
        let quantiles = self.total_levels().0.iter().copied().map(quantile_name);
        for (k, name) in ["mean", "sd"]
            .map(String::from)
            .into_iter()
            .chain(quantiles)
            .enumerate()
        {
            table = table.with_numbers(&name, summaries.iter().map(|own| own[k]).collect())?;
        }
        Ok(Table { notes, ..table })
    }

    /// The levels of the quantiles, and whether those are of new readings, with their noise.
    fn total_levels(&self) -> (&[f64], bool) {
        match &self.columns.quantiles[..] {
            [] => (&[0.05, 0.95], false),
            asked => (asked, true),
        }
    }

    /// The mean, the sd and the quantiles of each sum, if its variance has a closed form.
    fn in_closed_form(&self, targets: &Record, groups: &Groups) -> Result<Option<Vec<Vec<f64>>>> {
        if !self.is_linear() || self.solver.parameter_uncertainty {
            return Ok(None);
        }
        let kriging = self.kriging(targets)?;
        let shifts = kriging
            .shifts_of(targets, None)?
            .or_else(|| kriging.stretches_of(targets));
        let Some(variances) = kriging.total_variances(targets, &groups.terms, shifts.as_ref())?
        else {
            return Ok(None);
        };
        let means = groups.sums(&self.means(targets)?.expect("a linear model has means"));
        let (levels, is_noisy) = self.total_levels();
        let levels = Vec::from_iter(levels.iter().copied().map(ByTails::quantiles));
        let noise = kriging.noise(targets)?;
        let shift = |k: usize| shifts.as_ref().map_or([0.0, 1.0].into(), |all| all[k]);
        let summary = |((mean, variance), terms): ((f64, f64), &Vec<(usize, f64)>)| {
            let variance = variance.max(0.0);
            let of_readings = terms
                .iter()
                .filter(|_| is_noisy)
                .map(|&(k, weight)| weight * weight * noise[k] * shift(k).ratio);
            let spread = (variance + of_readings.sum::<f64>()).sqrt();
            let quantiles = levels
                .iter()
                .map(|level| mean + spread * level.of(shift(terms[0].0).tails));
            [mean, variance.sqrt()]
                .into_iter()
                .chain(quantiles)
                .collect()
        };
        Ok(Some(
            means
                .into_iter()
                .zip(variances)
                .zip(&groups.terms)
                .map(summary)
                .collect(),
        ))
    }

    /// The same from joint draws of the targets.
    fn by_draws(
        &self,
        targets: &Record,
        groups: &Groups,
        notes: &mut Vec<String>,
    ) -> Result<Vec<Vec<f64>>> {
        let members = self.draws_for(targets);
        let draw = |noisy: bool| {
            let mut draws = vec![Vec::new(); groups.firsts.len()];
            self.members(
                &Simulation {
                    members,
                    noisy,
                    ..Simulation::default()
                },
                targets,
                |_, values| {
                    let each = draws.iter_mut().zip(groups.sums(&values));
                    each.for_each(|(all, sum)| all.push(sum));
                    Ok(())
                },
            )?;
            Result::Ok(draws)
        };
        let (draws, means) = self
            .solver
            .comm
            .both(|| draw(false), || self.means(targets));
        let draws = draws?;
        let readings = self.total_levels().1.then(|| draw(true)).transpose()?;
        notes.push(format!(
            "the intervals come from {members} draws, so each sd is good to about {:.0}%",
            100.0 / (2.0 * members as f64).sqrt()
        ));
        let means = means?.map(|means| groups.sums(&means));
        let summary = |k: usize| {
            let known = means.as_ref().map(|means| means[k]);
            let mut summary = self.summarised(&draws[k], known);
            if let Some(readings) = &readings {
                summary.splice(2.., self.summarised(&readings[k], known).split_off(2));
            }
            summary
        };
        Ok((0..draws.len()).map(summary).collect())
    }

    /// The mean, the sd and the quantiles of some draws, once they are moved to any `known` mean.
    fn summarised(&self, draws: &[f64], known: Option<f64>) -> Vec<f64> {
        let (drawn, sd) = moments(draws.iter().copied());
        let mean = known.unwrap_or(drawn);
        let levels = self.total_levels().0.iter().copied();
        if self.is_linear() && !self.solver.parameter_uncertainty && self.correction.is_none() {
            return [mean, sd]
                .into_iter()
                .chain(levels.map(|level| mean + normal_quantile(level) * sd))
                .collect();
        }
        // Draws that keep their bounds would pass them if they were moved.
        if self.sample.is_bounded() {
            return [mean, sd]
                .into_iter()
                .chain(levels.map(|level| quantile(draws.to_vec(), level)))
                .collect();
        }
        // A quantity that is never negative is scaled, so that it stays so.
        let is_scaled = !self.is_linear()
            && drawn > 0.0
            && mean < 2.0 * drawn
            && draws.iter().all(|&draw| draw >= 0.0)
            && !self.sample.response.has_identity_link();
        let factor = if is_scaled { mean / drawn } else { 1.0 };
        let quantiles =
            levels.map(|level| mean + factor * (quantile(draws.to_vec(), level) - drawn));
        [mean, factor * sd].into_iter().chain(quantiles).collect()
    }
}
