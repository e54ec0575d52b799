//! From readings as they were recorded to the rows that a model takes: without
//! their faults and, for sunlight, over its envelope.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::omitted::{Omitted, Suspect};
use super::{Sample, Trend};
use crate::data::accumulated::Total;
use crate::data::{Envelope, Light, Listed, Record, Rows, Stamp, Table, Transform, UNREAD};
use crate::error::{Result, input, require};
use crate::faults::{self, Evidence, Fault, Kind, Verdict};
use crate::formula::{Formula, Outliers};

/// Readings, apart from those that are codes for a missing value or have a stray time.
#[derive(Clone)]
pub struct Received {
    pub record: Record,
    pub codes: Option<Intake>,
    /// The last running totals, if the readings came as those.
    pub totals: Vec<Total>,
}

impl Received {
    /// A code lies outside the range of the `known` readings, or else of the rest.
    pub fn new(record: Record, known: Option<&Record>, outliers: Outliers) -> Self {
        let mut kinds = BTreeMap::new();
        if outliers == Outliers::SetAside {
            let codes = faults::codes(&record, known.unwrap_or(&record));
            kinds.extend(
                faults::strays(&record, known)
                    .into_iter()
                    .map(|row| (row, Kind::Time)),
            );
            kinds.extend(
                codes
                    .into_iter()
                    .map(|row| (row, Kind::Code(record.values[row]))),
            );
        }
        let rows = Vec::from_iter(kinds.keys().copied());
        if record.comm.all(rows.is_empty()) {
            return Self {
                record,
                codes: None,
                totals: Vec::new(),
            };
        }
        let verdicts = kinds.into_values().map(Verdict::from);
        Self {
            codes: Some(Intake {
                verdicts: verdicts.enumerate().collect(),
                ..Intake::whole(record.pick(&rows))
            }),
            record: record.filter(|row| rows.binary_search(&row).is_err()),
            totals: Vec::new(),
        }
    }

    /// The first place in its file of each value that a transform cannot take, as far as
    /// the first that cannot be a code.
    pub fn outside_domain(transform: Transform, rows: &Rows, table: &Table) -> Vec<(f64, String)> {
        let mut found: Vec<(f64, String)> = Vec::new();
        for (k, &value) in rows
            .values
            .iter()
            .enumerate()
            .filter(|own| !transform.admits(*own.1))
        {
            if found.iter().all(|own| own.0 != value) {
                found.push((value, table.place(rows.origin(k))));
            }
            if !faults::looks_like_code(value) {
                break;
            }
        }
        found
    }

    /// Refuses the first of those values that is no code.
    pub fn check_domain(&self, transform: Transform, outside: &[(f64, String)]) -> Result<()> {
        let codes = self.codes.as_ref().map_or(Vec::new(), |codes| {
            codes.record.comm.distinct(
                codes
                    .record
                    .values
                    .iter()
                    .map(|code| code.to_bits())
                    .collect(),
            )
        });
        let Some((value, place)) = outside.iter().find(|own| !codes.contains(&own.0.to_bits()))
        else {
            return Ok(());
        };
        let least = if transform == Transform::Log {
            "above zero"
        } else {
            "of zero or more"
        };
        Err(input!(
            "{place}: the value is {value}, and the transform needs values {least}: \
             correct it, or change model.transform"
        ))
    }
}

/// Some readings, judged.
#[derive(Clone, Debug)]
pub struct Intake {
    /// As they were recorded.
    pub record: Record,
    /// The suspect rows, in order.
    pub verdicts: Vec<(usize, Verdict)>,
    pub envelope: Option<Envelope>,
    /// That of the scale on which they were judged.
    pub transform: Transform,
    pub sets_aside: bool,
    /// Whether they are of a fixed network, whose faults may go on.
    pub is_network: bool,
}

impl Intake {
    /// Readings that are all taken as they are.
    pub fn whole(record: Record) -> Self {
        Self {
            record,
            verdicts: Vec::new(),
            envelope: None,
            transform: Transform::None,
            sets_aside: true,
            is_network: false,
        }
    }

    /// The readings that a formula is to be fitted to, each judged by all.
    pub fn new(
        record: Record,
        formula: &Formula,
        listed: &Listed,
        notes: &mut Vec<String>,
    ) -> Result<Self> {
        let mut intake = Self::whole(record);
        if formula.seeks_envelope() && intake.record.variables.len() <= 1 {
            intake.envelope = Envelope::of(&intake.record, listed, notes);
        }
        require!(
            intake.envelope.is_some() || formula.envelope != Some(true),
            "model.envelope=daylight needs one variable at stations, with no transform, over \
             a day or more, that is near zero each night: remove that key"
        );
        if formula.solver.is_spectral()
            && formula.outliers != Outliers::Ignore
            && intake.record.comm.is_alone()
        {
            intake.verdicts = faults::failed_frames(&intake.record, None);
            intake.sets_aside = formula.outliers == Outliers::SetAside;
        }
        if !formula.seeks_faults() {
            return Ok(intake);
        }
        let transform = Sample::transform_of(formula)?;
        intake.transform = transform;
        let mut trend = None;
        if !Trend::columns_read(formula).is_empty() {
            let rows = intake.rows();
            let response =
                Vec::from_iter(rows.values.iter().map(|&value| transform.forward(value)));
            trend = Some(Trend::new(formula, &rows, &response)?);
        }
        intake.verdicts = intake.outages();
        let mut evidence = intake.evidence(trend.as_ref());
        evidence.judge();
        Ok(Self {
            verdicts: intake.without_clipping(evidence.verdicts),
            sets_aside: formula.outliers == Outliers::SetAside,
            is_network: Evidence::is_network(&intake.record),
            ..intake
        })
    }

    fn lights(&self) -> Option<Vec<Light>> {
        self.envelope.as_ref().map(|own| own.lights(&self.record))
    }

    /// The rows of plants that are off.
    fn outages(&self) -> Vec<(usize, Verdict)> {
        let each = self
            .lights()
            .into_iter()
            .flatten()
            .zip(&self.record.values)
            .enumerate();
        each.filter(|(_, (light, value))| light.is_outage(**value))
            .map(|own| (own.0, Kind::Outage.into()))
            .collect()
    }

    /// Some verdicts, but for those that take a plant at its clip for a stuck one.
    fn without_clipping(&self, mut verdicts: Vec<(usize, Verdict)>) -> Vec<(usize, Verdict)> {
        let clips =
            HashMap::<u32, f64>::from_iter(self.envelope.iter().flat_map(|own| own.clips.clone()));
        let stations = self.record.stations();
        verdicts.retain(|&(row, verdict)| {
            let clip = clips.get(&stations[self.record.stamps[row].site as usize]);
            !matches!(verdict.kind, Kind::Stuck(value) if clip.is_some_and(|clip| value > 0.98 * clip))
        });
        verdicts
    }

    /// Each reading's clear-sky index if it is of sunlight, with NaN in the dark.
    pub fn indices(&self) -> Vec<f64> {
        let values = self.record.values.iter().copied();
        match self.lights() {
            Some(lights) => values
                .zip(lights)
                .map(|(value, light)| light.index(value))
                .collect(),
            None => values.collect(),
        }
    }

    /// The readings that are not set aside, as they were recorded.
    pub fn sound(&self) -> Cow<'_, Record> {
        let aside = Vec::from_iter(self.aside().map(|own| own.0));
        match aside.is_empty() {
            true => Cow::Borrowed(&self.record),
            false => Cow::Owned(self.record.filter(|row| aside.binary_search(&row).is_err())),
        }
    }

    /// The readings, ready to be compared: transformed, and less what any
    /// covariates explain.
    fn evidence(&self, trend: Option<&Trend>) -> Evidence<'_> {
        let mut values = Cow::from(&self.record.values);
        if self.envelope.is_some() || self.transform != Transform::None {
            values = self
                .indices()
                .into_iter()
                .map(|index| self.transform.forward(index))
                .collect();
        }
        if let Some(trend) = trend.filter(|trend| !trend.covariates.is_empty()) {
            values = trend
                .columns(&self.record, |row| values[row])
                .col_as_slice(trend.count())
                .to_vec()
                .into();
        }
        Evidence {
            record: &self.record,
            values,
            verdicts: self.verdicts.clone(),
        }
    }

    fn aside(&self) -> impl Iterator<Item = &(usize, Verdict)> {
        self.verdicts
            .iter()
            .filter(|own| self.sets_aside && !own.1.is_slight)
    }

    /// The readings as the model takes them, with NaN for those that it does not.
    fn as_modelled(&self) -> Record {
        let mut record = Record {
            values: self.indices(),
            ..self.record.clone()
        };
        self.aside()
            .for_each(|(row, _)| record.values[*row] = f64::NAN);
        if let Some((envelope, variances)) = self.envelope.as_ref().zip(record.variances.as_mut()) {
            for (variance, light) in variances.iter_mut().zip(envelope.lights(&self.record)) {
                *variance = if light.is_lit {
                    *variance / light.scale.powi(2)
                } else {
                    0.0
                };
            }
        }
        record
    }

    /// The rows that the model takes.
    pub fn rows(&self) -> Record {
        let record = self.as_modelled();
        record.filter(|row| !record.values[row].is_nan())
    }

    /// The same, with no copy made if the model takes all.
    pub fn into_rows(self) -> Record {
        match self.envelope.is_none() && self.aside().next().is_none() {
            true => self.record,
            false => self.rows(),
        }
    }

    pub fn faults(&self) -> Vec<Fault> {
        if self.record.comm.all(self.verdicts.is_empty()) {
            return Vec::new();
        }
        let (lights, indices) = (self.lights(), self.indices());
        // An index k that is d too high on the model's scale should have been g⁻¹(g(k) − d).
        let in_units = |row: usize, excess: f64| {
            let scale = lights.as_ref().map_or(1.0, |lights| lights[row].scale);
            scale
                * (indices[row]
                    - self
                        .transform
                        .back(self.transform.forward(indices[row]) - excess))
        };
        faults::episodes(&self.record, &self.verdicts, self.sets_aside, in_units)
    }

    /// The same, with those of some codes.
    pub fn faults_with(&self, codes: Option<&Self>) -> Vec<Fault> {
        [self]
            .into_iter()
            .chain(codes)
            .flat_map(Self::faults)
            .collect()
    }

    /// These readings, with some codes back among them.
    pub fn with(self, codes: Option<Self>) -> Self {
        let Some(codes) = codes else { return self };
        let first = self.record.stamps.len();
        let verdicts = codes
            .verdicts
            .iter()
            .map(|&(row, verdict)| (first + row, verdict));
        Self {
            verdicts: self.verdicts.iter().copied().chain(verdicts).collect(),
            record: self.record.followed_by(codes.record),
            ..self
        }
        .sorted()
    }

    /// The same with the rows in order.
    pub(super) fn sorted(self) -> Self {
        if self.record.stamps.is_sorted() {
            return self;
        }
        let order = self.record.order();
        let verdicts: HashMap<usize, Verdict> = self.verdicts.iter().copied().collect();
        let verdict = |(row, was): (usize, &usize)| Some((row, *verdicts.get(was)?));
        Self {
            verdicts: order.iter().enumerate().filter_map(verdict).collect(),
            record: self.record.pick(&order),
            ..self
        }
    }

    /// What a sample of these rows should remember, with what it did before.
    pub fn omitted(&self, before: &Omitted) -> Arc<Omitted> {
        let record = &self.record;
        let aside = self.aside().filter(|_| self.is_network);
        let own = aside.map(|&(row, verdict)| Suspect::new(record, row, verdict));
        let mut suspects = [before.suspects.clone(), record.comm.concat(own.collect())].concat();
        suspects.sort_by_key(|suspect| suspect.stamp);
        let leaves_out = self.envelope.is_some() || record.comm.any(self.aside().next().is_some());
        let latest = (leaves_out && record.count() > 0).then(|| Stamp {
            site: 0,
            ..record.ends()[1]
        });
        let mut bounds = before.bounds.clone();
        if !bounds.is_empty() {
            bounds.watch(&self.sound().on_every_rank());
        }
        Arc::new(Omitted {
            envelope: self.envelope.clone(),
            bounds,
            suspects,
            latest: latest.max(before.latest),
            ..before.clone()
        })
    }

    /// A word on the envelope, if there is one.
    pub fn note(&self) -> Option<String> {
        self.envelope.as_ref()?;
        let dark = self.indices().into_iter().filter(|index| index.is_nan());
        Some(format!(
            "the readings are zero by night, so the model is of their ratio to each station's \
             clear-sky curve, and takes none of the {} from darkness or twilight. Predictions \
             are in the readings' own unit. model.envelope=none turns this off",
            self.record.comm.count(dark.count())
        ))
    }
}

impl Sample {
    /// Further readings, each judged by this sample and by those up to its own
    /// step.
    pub fn receive(&self, record: Record) -> Intake {
        let mut intake = Intake {
            envelope: self.omitted.envelope.clone(),
            transform: self.transform,
            sets_aside: self.outliers != Outliers::Flag,
            ..Intake::whole(record)
        };
        if let Some(envelope) = &mut intake.envelope {
            envelope.welcome(&intake.record);
        }
        if self.grid.is_some() && self.outliers != Outliers::Ignore {
            let first = intake.record.stamps.first().map_or(0, |stamp| stamp.step);
            let earlier = self
                .record
                .select(|stamp| (first - 12..first).contains(&stamp.step));
            intake.verdicts = faults::failed_frames(&intake.record, Some(&earlier));
        }
        let is_of_sensors =
            self.grid.is_none() && self.network.is_empty() && self.response.is_gaussian();
        if self.outliers == Outliers::Ignore || !is_of_sensors || intake.record.stamps.is_empty() {
            return intake;
        }
        intake.verdicts = intake.outages();
        let earlier = self.as_read();
        let [before, mut later] = [&earlier, &intake].map(|own| own.evidence(Some(&self.trend)));
        later.judge_after(&before);
        intake.verdicts = intake.without_clipping(later.verdicts);
        intake.is_network = Evidence::is_network(&earlier.record);
        intake
    }

    /// The sample with a row for each further reading. One that the model does
    /// not take has no weight, and can still be forecast.
    pub fn continued(&self, intake: &Intake) -> Self {
        let mut sample = self.joined(intake.as_modelled());
        sample.omitted = intake.omitted(&self.omitted);
        let values = &mut sample.record.values;
        for row in 0..values.len() {
            if values[row].is_nan() {
                let discounts = sample
                    .discounts
                    .get_or_insert_with(|| vec![0.0; values.len()]);
                (discounts[row], values[row]) = (UNREAD, self.record.values[0]);
            }
        }
        sample
    }
}
