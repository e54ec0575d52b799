//! Empirical space-time variograms and lagged correlations, beside a model's.

mod cells;
mod squares;

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use cells::{Cell, Key};

use crate::config::{Config, FamilyName};
use crate::data::{Data, Table};
use crate::error::{Result, require};
use crate::faults;
use crate::infer::Dataset;
use crate::linalg::{Linearised, moments};
use crate::model::{Derived, Model, Sample};
use crate::model::{LatentModel, Received};
use crate::parameter::Parameters;
use crate::text::{listed, short};

/// How pairs of readings are pooled.
///
/// ```
/// use driftfield::Bins;
///
/// let mut bins = Bins::default();
/// bins.lags = 1;
/// bins.max_distance = Some(200.0);
/// bins.directions = 8;
/// ```
#[derive(Clone, Debug, serde::Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Bins {
    /// The longest lag, in steps.
    pub lags: usize,
    /// The number of equal bins of distance. Pairs at one place have a bin of
    /// their own.
    pub bins: usize,
    /// Where the last bin ends. The default is half the diagonal of the data's
    /// bounding box.
    pub max_distance: Option<f64>,
    /// The number of sectors of the compass: one, or an even number. The first
    /// is centred on north.
    pub directions: usize,
    /// Whether to use Cressie and Hawkins's estimator of the semivariance, which
    /// a few wild readings hardly move.
    pub robust: bool,
}

impl Default for Bins {
    fn default() -> Self {
        Self {
            lags: 3,
            bins: 12,
            max_distance: None,
            directions: 4,
            robust: false,
        }
    }
}

/// An empirical variogram. It serialises to the JSON that
/// `driftfield variogram --json` prints.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Variogram {
    /// A row for each `lag`, `direction` and bin, with `distance`, `pairs`,
    /// `semivariance`, `covariance`, `correlation`, `separability` and
    /// `asymmetry`. A model adds `model_semivariance`, `model_correlation` and `model_asymmetry`.
    #[serde(rename = "variogram")]
    pub table: Table,
    /// That model's parameters.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parameters: Option<Parameters>,
    /// Its field in physical terms.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub derived: Option<Derived>,
    /// The unit of `distance`.
    pub length_unit: String,
}

struct Pooled<'a> {
    sample: &'a Sample,
    bins: &'a Bins,
    cells: BTreeMap<Key, Cell>,
    /// Each variable's root mean square.
    sizes: Vec<f64>,
    notes: Vec<String>,
}

impl<'a> Pooled<'a> {
    /// Pools what the least-squares fit of the mean leaves.
    fn new(sample: &'a Sample, bins: &'a Bins, mut notes: Vec<String>) -> Result<Self> {
        require!(
            bins.lags <= 100
                && (1..=200).contains(&bins.bins)
                && bins
                    .max_distance
                    .is_none_or(|reach| reach > 0.0 && reach.is_finite()),
            "--lags must be from 0 to 100, --bins from 1 to 200, and \
             --max-distance above zero"
        );
        require!(
            bins.directions == 1
                || (2..=16).contains(&bins.directions) && bins.directions.is_multiple_of(2),
            "--directions must be 1, or an even number up to 16"
        );
        let record = &sample.record;
        let columns = sample.columns();
        let residual = columns.col_as_slice(sample.trend.count());
        let reach = (record.extent() / 2.0).max(f64::MIN_POSITIVE);
        let (cells, share) = cells::pool(
            &*sample.series()?,
            record,
            residual,
            bins,
            bins.max_distance.unwrap_or(reach),
        );
        let size = |rows: &Vec<usize>| {
            let values = rows.iter().map(|&row| residual[row]);
            moments(values.map(|value| value * value)).0.sqrt()
        };
        let sizes: Vec<f64> = record.by_variable().iter().map(size).collect();
        require!(
            !cells.is_empty(),
            "no two readings lie within the bins: raise --max-distance or \
             --lags"
        );
        require!(
            sizes.iter().all(|&size| size > 0.0),
            "the values do not vary about their mean, so they have no \
             variogram: check --value"
        );
        notes.extend((share < 1.0).then(|| {
            format!(
                "the variogram is of a random {}% of the readings",
                short(100.0 * share)
            )
        }));
        Ok(Self {
            sample,
            bins,
            cells,
            sizes,
            notes,
        })
    }

    fn correlation(&self, key: Key) -> Option<f64> {
        Some(
            self.cells.get(&key)?.covariance()
                / (self.sizes[key.variables[0]] * self.sizes[key.variables[1]]),
        )
    }

    /// ρ(h, u) ρ(0, 0) − ρ(h, 0) ρ(0, u). Where no place is read twice, the
    /// nearest pairs stand for ρ(0, u).
    fn separability(&self, key: Key) -> Option<f64> {
        let nearest = |lag: usize| match lag == 0 && key.variables[0] == key.variables[1] {
            true => Some(1.0),
            false => (0..=self.bins.bins).find_map(|bin| {
                self.correlation(Key {
                    lag,
                    sector: None,
                    bin,
                    ..key
                })
            }),
        };
        let in_space = if key.bin == 0 {
            nearest(0)
        } else {
            self.correlation(Key { lag: 0, ..key })
        };
        Some(self.correlation(key)? * nearest(0)? - in_space? * nearest(key.lag)?)
    }

    /// ρ(h, u) − ρ(−h, u), from the data's correlations or a model's.
    fn asymmetry(&self, key: Key, correlation: impl Fn(Key) -> Option<f64>) -> Option<f64> {
        let sector = key
            .sector
            .map(|sector| (sector + self.bins.directions / 2) % self.bins.directions);
        Some(correlation(key)? - correlation(Key { sector, ..key })?)
    }

    fn finish(self, model: Option<(&LatentModel, Parameters, Derived)>) -> Result<Variogram> {
        let record = &self.sample.record;
        let mut table = Table::new("the variogram");
        let column = |value: &dyn Fn(Key, &Cell) -> Option<f64>| {
            self.cells
                .iter()
                .map(|(&key, cell)| value(key, cell).unwrap_or(f64::NAN))
                .collect()
        };
        for (k, name) in ["variable", "earlier_variable"]
            .into_iter()
            .enumerate()
            .filter(|_| record.variables.len() > 1)
        {
            table = table.with_text(
                name,
                self.cells
                    .keys()
                    .map(|key| &record.variables[key.variables[k]]),
            )?;
        }
        let bearing = |key: &Key| {
            key.sector.map_or("all".into(), |sector| {
                (360.0 * sector as f64 / self.bins.directions as f64)
                    .round()
                    .to_string()
            })
        };
        table = table
            .with_numbers("lag", column(&|key, _| Some(key.lag as f64)))?
            .with_text("direction", self.cells.keys().map(bearing))?
            .with_numbers("distance", column(&|_, cell| Some(cell.distance())))?
            .with_numbers("pairs", column(&|_, cell| Some(cell.pairs)))?
            .with_numbers("semivariance", column(&|_, cell| Some(cell.semivariance())))?
            .with_numbers("covariance", column(&|_, cell| Some(cell.covariance())))?
            .with_numbers("correlation", column(&|key, _| self.correlation(key)))?
            .with_numbers("separability", column(&|key, _| self.separability(key)))?
            .with_numbers(
                "asymmetry",
                column(&|key, _| self.asymmetry(key, |key| self.correlation(key))),
            )?;
        if let Some((latent, at, _)) = &model {
            let kernel = latent
                .read_by(record)
                .kernel(&Linearised::constant(at.clone()), self.bins.lags + 1)?;
            let mut sums = kernel.sums();
            let (semivariance, correlation): (Vec<f64>, Vec<f64>) = self
                .cells
                .iter()
                .map(|(key, cell)| <(f64, f64)>::from(cell.modelled(&kernel, key.lag, &mut sums)))
                .unzip();
            let modelled = BTreeMap::from_iter(self.cells.keys().zip(correlation.clone()));
            let asymmetry =
                column(&|key, _| self.asymmetry(key, |key| modelled.get(&key).copied()));
            table = table
                .with_numbers("model_semivariance", semivariance)?
                .with_numbers("model_correlation", correlation)?
                .with_numbers("model_asymmetry", asymmetry)?;
        }
        let (parameters, derived) = model.map(|model| (model.1, model.2)).unzip();
        Ok(Variogram {
            table: Table {
                notes: self.notes,
                ..table
            },
            parameters,
            derived,
            length_unit: record.frame.unit().into(),
        })
    }
}

/// The variogram of what the configured mean leaves. With `fit`, the configured
/// covariance family is fitted to it by weighted least squares. That is
/// `gneiting` unless another is set.
///
/// ```
/// use driftfield::{Bins, Config};
///
/// # use driftfield::{Data, Table};
/// # let stations = Table::read("examples/data/irish_stations.csv")?;
/// # let data = Data::read("examples/data/irish_wind.csv")?;
/// # let data = data.with_stations(stations);
/// let config = Config::default().set("data.until=1961-01-20")?;
/// let bins = Bins::default();
/// let variogram = driftfield::variogram(&data, &config, &bins, false)?;
/// assert!(variogram.table.numbers("semivariance")?[0] > 0.0);
/// # Ok::<(), driftfield::Error>(())
/// ```
pub fn variogram(data: &Data, config: &Config, bins: &Bins, fit: bool) -> Result<Variogram> {
    let mut config = config.clone();
    if fit && config.keys.model.family == FamilyName::Spde {
        let named = config
            .source
            .get("model")
            .is_some_and(|model| model.get("family").is_some());
        config.keys.model.family = if named {
            FamilyName::Continuum
        } else {
            FamilyName::Gneiting
        };
    }
    let formula = config.formula()?;
    let read = Dataset::read(data, &formula)?;
    let (mut dataset, faults) = read.taken(read.record.clone())?;
    dataset.notes.extend(
        faults::warnings(&faults)
            .into_iter()
            .map(|warning| warning.message),
    );
    if !fit {
        formula.sources.refuse("a variogram of data")?;
        let sample = Sample::new(dataset.take_record(), &formula)?;
        return Pooled::new(&sample, bins, dataset.notes)?.finish(None);
    }
    require!(
        !formula.fields.is_empty(),
        "--fit is for covariance families: set model.family to gneiting or \
         continuum"
    );
    let (sample, specification, parametrisation) = dataset.prepare()?;
    let mut pooled = Pooled::new(&sample, bins, dataset.notes.clone())?;
    let latent = specification.latent()?;
    let cells = pooled
        .cells
        .iter()
        .filter(|(key, _)| key.sector.is_some() || key.bin == 0 || bins.directions == 1);
    let (at, converged) = squares::fit(
        &latent.read_by(&sample.record),
        &parametrisation,
        cells.collect(),
        sample.record.values.len(),
    )?;
    pooled.notes.extend((!converged).then(|| {
        "the least-squares search stopped short of its minimum: --fix \
                 a parameter"
            .into()
    }));
    let derived = Derived::new(specification.scales(&at)?, &sample.record);
    pooled.finish(Some((latent, at, derived)))
}

impl Model {
    /// The variogram of some data, or of the model's own, beside the model's.
    /// On a mesh that is the variogram of the same equation on the whole plane,
    /// under the mean flow.
    ///
    /// ```
    /// use driftfield::Bins;
    ///
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// let variogram = model.variogram(None, &Bins::default())?;
    /// assert!(variogram.table.numbers("model_semivariance")?[0] > 0.0);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn variogram(&self, data: Option<&Data>, bins: &Bins) -> Result<Variogram> {
        if let Some(whole) = self.on_every_rank() {
            return whole.variogram(data, bins);
        }
        require!(
            self.working.is_none(),
            "this model's field is not on the readings' scale, so it has no variogram of them: see \
             the figure `residuals`"
        );
        let latent = self.specification.latent()?;
        let mut notes = Vec::new();
        let read = |data: &Data| {
            let Received { record, codes, .. } = self.further(data, &mut notes)?.2;
            let intake = self.sample.receive(record);
            let faults = intake.faults_with(codes.as_ref());
            notes.extend(
                faults::warnings(&faults)
                    .into_iter()
                    .map(|warning| warning.message),
            );
            Result::Ok(self.sample.of(intake.into_rows()))
        };
        let other = data.map(read).transpose()?;
        let model = (
            latent,
            self.report.parameters.clone(),
            self.report.derived.clone(),
        );
        Pooled::new(other.as_ref().unwrap_or(&self.sample), bins, notes)?.finish(Some(model))
    }
}

/// The rows for all directions together, and then any model.
impl fmt::Display for Variogram {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let table = &self.table;
        let direction = self.table.named("direction").map_err(|_| fmt::Error)?;
        let hidden = [
            "direction",
            "covariance",
            "asymmetry",
            "model_correlation",
            "model_asymmetry",
        ];
        let shown: Vec<usize> = (0..table.columns.len())
            .filter(|&column| !hidden.contains(&table.name(column)))
            .collect();
        let width = |column: usize| table.name(column).len().max(9);
        shown
            .iter()
            .try_for_each(|&column| write!(f, " {:>1$}", table.name(column), width(column)))?;
        for row in (0..table.rows()).filter(|&row| table.cell(row, direction) == "all") {
            writeln!(f)?;
            for &column in &shown {
                let number = table
                    .number(row, column)
                    .ok()
                    .flatten()
                    .filter(|number| number.fract() != 0.0);
                write!(
                    f,
                    " {:>1$}",
                    number.map_or(table.cell(row, column).into_owned(), short),
                    width(column)
                )?;
            }
        }
        writeln!(f)?;
        self.derived
            .iter()
            .try_for_each(|derived| writeln!(f, "\nField\n{derived}"))?;
        self.parameters
            .iter()
            .flat_map(Parameters::iter)
            .try_for_each(|(name, values)| writeln!(f, "  {name:20} {}", listed(values)))
    }
}
