//! A report as text.

use std::fmt;

use super::{Derived, FieldReport, Intervals, Report, Rotation};
use crate::text::{counted, listed, short};

impl Derived {
    fn heading(&self) -> &str {
        const POINTS: [&str; 8] = [
            "north",
            "north-east",
            "east",
            "south-east",
            "south",
            "south-west",
            "west",
            "north-west",
        ];
        POINTS[(self.direction / 45.0).round() as usize % 8]
    }

    fn metric_speed(&self) -> String {
        self.velocity_m_s.map_or(String::new(), |[east, north]| {
            format!(" ({} m/s)", short(east.hypot(north)))
        })
    }

    /// Sentences on how the field moves and how large its features are.
    pub(crate) fn in_words(&self) -> Vec<String> {
        let Self {
            length_unit: length,
            time_unit: time,
            ..
        } = self;
        let flow = (self.speed > 0.0).then(|| {
            format!(
                "The field moves towards the {} at {} {length} per {time}{}.",
                self.heading(),
                short(self.speed),
                self.metric_speed()
            )
        });
        let fading = match self.decay_time > 0.0 {
            true => format!(", and fade in {}", counted(short(self.decay_time), time)),
            false => String::new(),
        };
        let size = self.range.map(|range| {
            format!(
                "The main features are up to {} {length} across{fading}.",
                short(range)
            )
        });
        flow.into_iter().chain(size).collect()
    }
}

impl fmt::Display for Derived {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            length_unit: length,
            time_unit: time,
            ..
        } = self;
        let within = |ends: fn(&Intervals) -> [f64; 2]| {
            let ends = self
                .intervals
                .as_ref()
                .map(ends)
                .filter(|[low, high]| low < high);
            ends.map_or(String::new(), |[low, high]| {
                format!(", 90% within {} to {}", short(low), short(high))
            })
        };
        match self.range.zip(self.sd) {
            Some((range, sd)) => writeln!(
                f,
                "  range        {} {length}{}\n  sd           {}{}",
                short(range),
                within(|own| own.range),
                short(sd),
                within(|own| own.sd)
            )?,
            None => writeln!(
                f,
                "  range, sd    none: the field is too rough to have them, or \
                 they differ by station"
            )?,
        }
        if self.is_map {
            return Ok(());
        }
        if self.decay_time == 0.0 {
            writeln!(f, "  decay time   none: the steps are independent")?;
        } else {
            writeln!(
                f,
                "  decay time   {} {time}s{}",
                short(self.decay_time),
                within(|own| own.decay_time)
            )?;
        }
        if let Some(Rotation { axis, rate, centre }) = &self.rotation {
            let [axis, centre] =
                [axis, centre].map(|[lon, lat]| format!("lon {lon:.1}, lat {lat:.1}"));
            writeln!(
                f,
                "  rotation     {}° per {time} about {axis}. At {centre}:",
                short(*rate)
            )?;
        }
        if self.speed > 0.0 {
            let metric = self.metric_speed();
            writeln!(
                f,
                "  speed        {} {length} per {time}{metric}{}",
                short(self.speed),
                within(|own| own.speed)
            )?;
            writeln!(
                f,
                "  direction    towards {:.0}° ({}){}",
                self.direction,
                self.heading(),
                within(|own| own.direction)
            )?;
        }
        Ok(())
    }
}

/// The alternate form, `{:#}`, is a screenful: it leaves out the choices and the parameters.
impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write_fit(f)?;
        if !f.alternate() && !self.choices.is_empty() {
            writeln!(f, "\nChosen from the data")?;
            self.choices
                .iter()
                .try_for_each(|choice| writeln!(f, "  {choice}"))?;
        }
        self.write_fields(f)?;
        if !f.alternate() {
            writeln!(f)?;
            self.write_parameters(f)?;
        }
        if self.warnings.is_empty() && self.evaluations > 0 {
            writeln!(f, "\nAll checks passed.")?;
        }
        self.warnings
            .iter()
            .try_for_each(|warning| writeln!(f, "\nWarning, {warning}"))
    }
}

impl Report {
    fn write_fit(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let replicates = if self.replicates > 1 {
            format!(" in {} replicates", self.replicates)
        } else {
            String::new()
        };
        let Derived {
            step, time_unit, ..
        } = &self.derived;
        let plural = if *step == 1.0 { "" } else { "s" };
        // The step of irregular times may have any digits.
        let step: f64 = format!("{step:.5e}").parse().unwrap_or(*step);
        let outliers = if self.outliers > 0 {
            format!(", outliers: {}", self.outliers)
        } else {
            String::new()
        };
        let when = match self.derived.is_map {
            true => "at one time".into(),
            false => format!(
                "{} steps of {step} {time_unit}{plural}{replicates}",
                self.steps
            ),
        };
        writeln!(
            f,
            "Data     {} observations, {when}{outliers}",
            self.observations
        )?;
        let choices: Vec<String> = self
            .model
            .iter()
            .flat_map(|(key, value)| {
                value
                    .as_object()
                    .map_or(vec![(key, value)], |parts| parts.iter().collect())
            })
            .map(|(key, value)| {
                match value.as_f64().filter(|number| number.to_string().len() > 8) {
                    Some(number) => format!("{key} {}", short(number)),
                    None => {
                        format!("{key} {}", value.to_string().replace('"', ""))
                    }
                }
            })
            .collect();
        writeln!(
            f,
            "Model    {}\nEngine   {} ({})",
            choices.join(", "),
            self.engine,
            self.method
        )?;
        let error = self
            .loglik_se
            .map_or(String::new(), |error| format!(" ± {error:.2}"));
        let outcome = match (self.evaluations, self.converged) {
            (0, _) => "at the given parameters".into(),
            (count, true) => format!("converged in {count} evaluations"),
            (count, false) => {
                format!("NOT converged after {count} evaluations")
            }
        };
        let kind = match self.likelihood.as_str() {
            "pairwise" => "pairwise ",
            "conditional" => "conditional ",
            "whittle" => "Whittle ",
            "laplace" => "Laplace ",
            _ => "",
        };
        writeln!(
            f,
            "Fit      {kind}log-likelihood {:.4}{error}, {outcome}",
            self.loglik
        )?;
        let criteria = [("AIC", self.aic), ("BIC", self.bic), ("CLIC", self.clic)].into_iter();
        let criteria = criteria.filter_map(|(name, value)| Some(format!("{name} {:.1}", value?)));
        let splines = self
            .smoothing
            .iter()
            .map(|(name, freedom)| format!("{name} has {freedom:.1} degrees of freedom"));
        if self.evaluations > 0 && !["vecchia", "whittle"].contains(&self.likelihood.as_str()) {
            writeln!(
                f,
                "         {}",
                criteria.chain(splines).collect::<Vec<_>>().join(", ")
            )?;
        }
        if !self.components.is_empty() {
            writeln!(f, "Lists    in the order {}", self.components.join(", "))?;
        }
        Ok(())
    }

    fn write_fields(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.fields.len() < 2 {
            return write!(f, "\nField\n{}", self.derived);
        }
        let write = |field: &FieldReport| {
            write!(f, "\n{}: {}\n{}", field.name, field.shares(), field.derived)
        };
        self.fields.iter().try_for_each(write)
    }

    fn write_parameters(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = self
            .parameters
            .iter()
            .map(|entry| entry.0)
            .chain(self.coefficients.keys().map(String::as_str))
            .map(str::len)
            .fold(9, usize::max);
        let third = if self.gradient.is_some() {
            "Gradient"
        } else {
            "Standard error"
        };
        let wide = self
            .parameters
            .iter()
            .map(|entry| listed(entry.1).len() + 1)
            .fold(22, usize::max);
        writeln!(f, "{:width$}    {:wide$} {third}", "Parameter", "Value")?;
        let is_optical = self.engine == "spectral" && self.model.contains_key("velocity");
        for (name, values) in self.shown_parameters() {
            let unfitted = if is_optical && (name.starts_with("gamma") || name.starts_with("wind_"))
            {
                "from the optical flow"
            } else {
                "fixed"
            };
            let beside = self
                .gradient
                .as_ref()
                .unwrap_or(&self.standard_errors)
                .get(name)
                .map_or(unfitted.into(), listed);
            writeln!(f, "  {name:width$}  {:wide$} {beside}", listed(values))?;
        }
        for ((name, &value), &error) in self
            .coefficients
            .iter()
            .zip(self.coefficient_errors.values())
        {
            writeln!(
                f,
                "  {name:width$}  {:wide$} {}",
                short(value),
                if self.gradient.is_some() {
                    String::new()
                } else {
                    short(error)
                }
            )?;
        }
        Ok(())
    }
}
