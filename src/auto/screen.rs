//! Down-weighting outliers before the main fit, by the pilot's model.
//!
//! A faulty sensor inflates the noise that the pilot estimates, and so hides
//! lesser faults. The pilot is therefore fitted again without what has been
//! found, a few times over.

use std::sync::Arc;

use super::pilot::Draft;
use crate::data::Series;
use crate::error::Warning;
use crate::error::{Result, require};
use crate::formula::Outliers;
use crate::infer::Problem;
use crate::model::{Report, Sample, Screen};
use crate::parameter::Parametrisation;

const ROUNDS: usize = 3;
/// A sensor is faulty if spells of this many outliers, all on one side, hold
/// this share of its readings.
const SPELL: usize = 4;
const SHARE: f64 = 0.01;
/// So is one with this many readings, all the same.
const STUCK: usize = 20;

#[derive(Default)]
pub struct Findings {
    outliers: usize,
    faulty: Vec<String>,
}

impl Findings {
    fn new(sample: &Sample, misses: &[f64]) -> Self {
        let mut histories = vec![Vec::new(); sample.record.places.len()];
        sample
            .record
            .stamps
            .iter()
            .zip(misses)
            .for_each(|(stamp, &miss)| histories[stamp.site as usize].push(miss));
        let is_faulty = |history: &Vec<f64>| {
            let spells = history
                .chunk_by(|a, b| a * b > 0.0)
                .map(<[f64]>::len)
                .filter(|&length| length >= SPELL);
            spells.sum::<usize>() as f64 > SHARE * history.len() as f64
        };
        let mut readings = vec![Vec::new(); histories.len()];
        sample
            .record
            .stamps
            .iter()
            .zip(&sample.record.values)
            .for_each(|(stamp, value)| readings[stamp.site as usize].push(value));
        let is_stuck = |place: usize| {
            readings[place].len() >= STUCK
                && readings[place].windows(2).all(|pair| pair[0] == pair[1])
        };
        let faulty = (0..histories.len())
            .filter(|&place| is_faulty(&histories[place]) || is_stuck(place))
            .map(|place| sample.record.label(place));
        Self {
            outliers: misses.iter().filter(|&&miss| miss != 0.0).count(),
            faulty: faulty.collect(),
        }
    }

    pub fn report(self, report: &mut Report) {
        let message = format!(
            "{} disagreed with the other stations for spells, or never \
             changed: the outlying readings were down-weighted",
            self.faulty.join(", ")
        );
        report.warn((!self.faulty.is_empty()).then_some(Warning {
            check: "faulty_sensors",
            message,
        }));
        report.outliers = self.outliers;
        report.faulty_sensors = self.faulty;
    }
}

/// A pilot's fit of one field to a problem's rows, as a series weighs them.
pub type Refit<'a> = &'a dyn Fn(&Problem, &Arc<Series>) -> Result<Draft>;

/// Whether the problem's outliers are to be down-weighted.
pub fn is_wanted(problem: &Problem) -> Result<bool> {
    let is_wanted = problem.sample.outliers == Outliers::Downweight;
    require!(
        !is_wanted || Screen::suits(&problem.series),
        "model.outliers=downweight needs a fixed network of 3 to {} stations",
        Screen::MOST_STATIONS
    );
    Ok(is_wanted)
}

/// Screens the problem's data against the fit of one field, if there is one
/// already. The problem and that fit take the verdicts in.
pub fn run(problem: &mut Problem, draft: Option<&mut Draft>, refit: Refit) -> Result<Findings> {
    if !is_wanted(problem)? {
        return Ok(Findings::default());
    }
    let mut sample = problem.sample.on_every_rank();
    let mut findings = Findings::default();
    let mut robust = match &draft {
        Some(draft) => Draft::clone(draft),
        None => refit(problem, &problem.series.on_every_rank())?,
    };
    for round in 1..=ROUNDS {
        problem
            .formula
            .monitor
            .say("screening for faulty sensors")?;
        let equation = robust.equations[0].with_variance();
        let declared = Screen::model(equation, Screen::has_station_noise(&robust.guess.hints))
            .parameters(&robust.guess, problem.extent);
        let parameters = Parametrisation::with_hints(
            declared,
            &robust.guess.hints,
            &Default::default(),
            |_| true,
        )?
        .start;
        let screen = Screen {
            equation,
            parameters,
            group: Some(Screen::GROUP),
        };
        let misses = problem.formula.solver.comm.agree(screen.misses(&sample)?);
        findings = Findings::new(&sample, &misses);
        sample.discounts = Some(misses.iter().map(|miss| miss * miss).collect());
        sample.screen = Some(screen);
        let settled = findings.faulty.is_empty() && findings.outliers == 0;
        if settled || round == ROUNDS || problem.formula.is_fixed("all") {
            break;
        }
        robust = refit(problem, &sample.series()?)?;
    }
    problem.series = sample.series()?;
    problem.sample = sample;
    if let Some(draft) = draft {
        *draft = robust;
    }
    Ok(findings)
}
