//! A model's figures by name.

use std::path::Path;

use super::map::Maps;
use super::mesh::MeshFigure;
use super::{Picture, course, field, scores};
use crate::error::{Result, input, require};
use crate::io;
use crate::model::Model;
use crate::validate::{self, Baselines, Outcome};
use crate::variogram::Bins;

/// The steps of the record that a map's slider or animation starts with.
pub const PAST: usize = 6;

impl Model {
    /// Draws one figure, as PNG or SVG by the name's ending: `map`, `mesh`,
    /// `flow`, `course`, `forecast`, `variogram`, `calibration`, `residuals` or `envelopes`. The map
    /// may also be an animated GIF. It and the forecast go `ahead` steps past
    /// the data.
    ///
    /// ```
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// let path = std::env::temp_dir().join("driftfield-doc-forecast.svg");
    /// model.plot("forecast", &path, 2)?;
    /// assert!(path.exists());
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn plot(&self, figure: &str, path: impl AsRef<Path>, ahead: usize) -> Result<()> {
        let path = path.as_ref();
        if io::extension(path) == "gif" {
            require!(
                figure == "map",
                "{}: only the map is animated: end the name in .png or .svg",
                path.display()
            );
            return Maps::new(self, PAST, ahead)?.animate(path);
        }
        super::check_figure(path)?;
        self.figure(figure, ahead)?.save(path)
    }

    pub(super) fn figure(&self, name: &str, ahead: usize) -> Result<Box<dyn Picture>> {
        if let Some(whole) = (name != "map").then(|| self.on_every_rank()).flatten() {
            return whole.figure(name, ahead);
        }
        self.monitor.say(&format!("drawing the {name}"))?;
        let record = &self.sample.record;
        Ok(match name {
            "map" => {
                let mut shown: Vec<usize> = (0..=ahead.min(4))
                    .map(|k| k * ahead / ahead.clamp(1, 4))
                    .collect();
                shown.dedup();
                Box::new(Maps::new(self, 1, ahead)?.select(&shown))
            }
            "mesh" => Box::new(MeshFigure {
                mesh: self.mesh()?,
                stations: record.observed_positions().into_iter().take(3000).collect(),
                geographic: record.frame.centre.is_some(),
            }),
            "flow" => Box::new(field::flow(self)?),
            "course" => Box::new(course::figure(self)?),
            "forecast" => Box::new(field::fans(self, ahead.max(1))?),
            "variogram" => Box::new(self.variogram(None, &Bins::default())?.sheet()?),
            "calibration" | "residuals" if self.working.is_some() => {
                Box::new(scores::residuals(&validate::left_out(self)?))
            }
            "residuals" => Box::new(scores::residuals(&self.hindcasts()?)),
            "calibration" => Box::new(scores::calibration(&self.hindcasts()?)),
            "envelopes" | "exceedance" => Box::new(scores::envelopes(&validate::envelopes(self)?)),
            _ => {
                return Err(input!(
                    "there is no figure `{name}`: choose map, mesh, flow, course, \
                     forecast, variogram, calibration, residuals or envelopes"
                ));
            }
        })
    }

    /// Forecasts of the model's own last readings, sorted by horizon. Sensors
    /// that move need a solve for each origin, and get few.
    pub(super) fn hindcasts(&self) -> Result<Vec<Outcome>> {
        let run = self.sample.runs().pop().expect("a model has data").steps;
        let steady = self.wind().is_none();
        let length = run.end - run.start;
        let quick = steady
            && self
                .sample
                .series()?
                .network()
                .is_some_and(|stations| stations <= 300);
        require!(
            length >= 3,
            "the record is too short to forecast from within it"
        );
        let origins = if quick { (length / 2).min(1000) } else { 2 };
        let readings = self.sample.in_units();
        let baselines = Baselines::new(&readings, &readings);
        let mut outcomes = validate::forecasts(
            self,
            &self.sample,
            &readings,
            run.end - 1 - origins,
            &[1, 2, 3],
            &baselines,
            None,
        )?;
        outcomes.sort_by_key(|outcome| outcome.horizon);
        Ok(outcomes)
    }

    /// Whether the family says anything of places without a station, at a cost
    /// that a map can bear.
    pub(super) fn has_maps(&self) -> bool {
        self.specification.latent().is_ok() && self.sample.network.is_empty()
    }
}
