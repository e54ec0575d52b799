//! What a weather model's forecasts, and other readings, say of the mean.
//!
//! ```text
//! reading = g(s, t | origin) + trend + fields + noise,    g = Σ_p f_p(x_p),
//! ```
//!
//! where each predictor x_p is taken as it is known at the origin. So the fields are the error of g,
//! and an error that is seen upwind corrects a forecast downwind. A reading's origin is its own time.
//!
//! `term` gives each x_p a value wherever one is wanted. `blend` regresses the readings on them, and
//! `leads` says how far g is to be trusted some steps ahead.

mod blend;
mod leads;
mod regression;
mod term;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use self::blend::Blend;
use super::{Model, Sample};
use crate::data::sources::{AsOf, Predictor, Sources};
use crate::data::{Envelope, Record, Stamp};
use crate::error::{Result, require};
use crate::faults::looks_like_code;
use crate::text::some_of;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Guide {
    predictors: Arc<Vec<Predictor>>,
    /// One for each variable of the readings.
    blends: Vec<Blend>,
}

/// What the guide does to one prediction, on the model's scale.
#[derive(Clone, Copy, Default)]
pub struct Guided {
    pub mean: f64,
    /// What older runs leave of the fields' variance, and what they add to it.
    share: f64,
    excess: f64,
    /// That of what is not known of g.
    pub variance: f64,
    /// Whether a predictor should have had a value for it, and had none.
    pub lacks: bool,
}

impl Guided {
    /// The factor on the fields' variance, where a reading's would be this one.
    pub fn ratio(&self, variance: f64) -> f64 {
        self.share
            + if variance > 0.0 {
                self.excess / variance
            } else {
                0.0
            }
    }
}

/// Some places and times, with the light that they have if the readings are of sunlight.
#[derive(Clone, Copy)]
pub struct Scene<'a> {
    pub record: &'a Record,
    pub envelope: Option<&'a Envelope>,
}

impl Scene<'_> {
    /// Its places at other stamps.
    fn at(&self, stamps: Vec<Stamp>) -> Record {
        Record {
            stamps,
            ..self.record.blank()
        }
    }

    fn of<'b>(&'b self, record: &'b Record) -> Scene<'b> {
        Scene {
            record,
            envelope: self.envelope,
        }
    }
}

impl Guide {
    /// The guide of some readings, whose values are on the model's scale. `choices` gets a word on it.
    pub fn new(
        predictors: Arc<Vec<Predictor>>,
        scene: Scene,
        choices: &mut Vec<String>,
    ) -> Result<Self> {
        let of_variable = |rows: Vec<usize>| {
            Blend::new(&predictors, scene.of(&scene.record.pick(&rows)), choices)
        };
        let blends = scene
            .record
            .by_variable()
            .into_iter()
            .map(of_variable)
            .collect::<Result<_>>()?;
        Ok(Self { predictors, blends })
    }

    fn at(&self, scene: Scene, as_of: AsOf) -> Vec<Guided> {
        if let [only] = &self.blends[..] {
            return only.at(&self.predictors, scene, as_of);
        }
        let mut all = vec![Guided::default(); scene.record.stamps.len()];
        for (blend, rows) in self.blends.iter().zip(scene.record.by_variable()) {
            let record = scene.at(rows.iter().map(|&row| scene.record.stamps[row]).collect());
            let own = blend.at(&self.predictors, scene.of(&record), as_of);
            rows.iter().zip(own).for_each(|(&row, own)| all[row] = own);
        }
        all
    }
}

impl Sample {
    /// What its guide does to predictions at some targets, if it has one.
    pub fn guided(&self, targets: &Record, as_of: AsOf) -> Option<Vec<Guided>> {
        let scene = Scene {
            record: targets,
            envelope: self.omitted.envelope.as_ref(),
        };
        Some(self.omitted.guide.as_ref()?.at(scene, as_of))
    }

    /// Each row's transformed reading, less what the guide says of it.
    pub fn response(&self) -> impl Fn(usize) -> f64 + Sync {
        let guided = self.guided(&self.record, AsOf::lead(0));
        move |row| {
            self.transform.forward(self.record.values[row])
                - guided.as_ref().map_or(0.0, |all| all[row].mean)
        }
    }

    fn predictors_mut(&mut self) -> Option<&mut Vec<Predictor>> {
        self.omitted.guide.as_ref()?;
        let guide = Arc::make_mut(&mut self.omitted).guide.as_mut()?;
        Some(Arc::make_mut(&mut Arc::make_mut(guide).predictors))
    }
}

impl Model {
    /// Its predictions are made at its last reading, or at any later time that is set as now.
    pub(crate) fn as_of(&self) -> AsOf {
        let latest = self.sample.latest().step;
        AsOf {
            lead: 0,
            until: self.columns.now.map_or(latest, |now| now.max(latest)),
        }
    }

    /// Takes in newer runs or readings of its predictors.
    pub(super) fn extend_guide(&mut self, sources: &Sources) -> Result<()> {
        if sources.is_empty() {
            return Ok(());
        }
        require!(
            self.sample.omitted.guide.is_some(),
            "the model was fitted with no --guidance or --with, so it cannot weigh these: fit again with them"
        );
        let settings = (&self.sample.options, self.solver.memory());
        let newer = sources.read(&self.sample.record, None, settings, looks_like_code)?;
        let known = self.sample.predictors_mut().expect("there is a guide");
        for own in &newer {
            let is_known = |other: &Predictor| known.iter().any(|known| known.is_same(other));
            require!(
                newer
                    .iter()
                    .any(|other| other.source == own.source && is_known(other)),
                "{}: the model knows none of its variables, such as `{}`. Its own are {}",
                own.source,
                own.name,
                some_of(&Vec::from_iter(known.iter().map(|own| format!(
                    "`{}` of {}",
                    own.name,
                    if own.is_read { "--with" } else { "--guidance" }
                ))))
            );
        }
        for own in newer {
            if let Some(known) = known.iter_mut().find(|known| known.is_same(&own)) {
                known.extend(own)?;
            }
        }
        Ok(())
    }

    /// Lets go of the guidance that no prediction from its readings needs. A fit and an update do
    /// this themselves. It keeps a file small that is saved after [`Self::configured`] alone.
    pub fn without_spent_guidance(mut self) -> Self {
        let Some(guide) = &self.sample.omitted.guide else {
            return self;
        };
        let supports_of =
            |k: usize| Vec::from_iter(guide.blends.iter().filter_map(|blend| blend.support(k)));
        let supports = Vec::from_iter((0..guide.predictors.len()).map(supports_of));
        let sample = &self.sample;
        // A station that has fallen silent keeps its last reading, however old.
        let [lasts, _] = sample.lasts();
        let steps = sample.record.stamps.iter().filter(|&stamp| {
            self.exact_from.is_none() || sample.moving || lasts[&stamp.site] != *stamp
        });
        let (places, latest) = (sample.record.blank(), sample.latest().step);
        let first = steps.map(|stamp| stamp.step).min().unwrap_or(latest);
        for (predictor, supports) in self
            .sample
            .predictors_mut()
            .into_iter()
            .flatten()
            .zip(supports)
        {
            predictor.trim(&places, &supports, first, latest);
        }
        self
    }

    /// What a user should know of the guidance for some targets.
    pub(crate) fn guidance_notes(&self, targets: &Record) -> Vec<String> {
        let as_of = self.as_of();
        let Some((guide, guided)) = self
            .sample
            .omitted
            .guide
            .as_ref()
            .zip(self.sample.guided(targets, as_of))
        else {
            return Vec::new();
        };
        let lacking = guided.iter().filter(|own| own.lacks).count();
        let lacks = (lacking > 0).then(|| {
            format!("{lacking} of the {} targets lack some of --guidance or --with, so their intervals are wider", guided.len())
        });
        let is_early = guide
            .predictors
            .iter()
            .any(|own| own.has_run_after(as_of.until));
        let is_ahead = targets.stamps.iter().any(|stamp| stamp.step > as_of.until);
        let unused = (is_early && is_ahead).then(|| {
            format!("runs that were issued after {} are not used: --now TIME takes those up to that time", targets.clock.write(as_of.until))
        });
        lacks.into_iter().chain(unused).collect()
    }
}
