//! A fit's estimates and checks, as HTML.

use super::html::{heading, paragraph, table};
use crate::model::{Derived, FieldReport, Report};
use crate::text::{listed, short};

/// A line of the printed report as two cells.
fn split(line: &str, at: usize) -> Vec<String> {
    vec![
        line.chars().take(at).collect::<String>().trim().into(),
        line.chars().skip(at).collect(),
    ]
}

/// A parameter's unit, where it has a simple one.
fn unit(name: &str, report: &Report) -> String {
    let Derived {
        length_unit,
        time_unit: time,
        ..
    } = &report.derived;
    let length = length_unit.trim_end_matches('s');
    let (scope, name) = name.split_once('.').unwrap_or(("", name));
    let field = report.fields.iter().find(|field| field.name == scope);
    let alpha = field.map_or(report.model.get("alpha"), |field| field.model.get("alpha"));
    let alpha = alpha.and_then(serde_json::Value::as_f64).unwrap_or(0.0);
    let power = |shift: f64| match shift - 2.0 * alpha {
        0.0 => None,
        1.0 => Some(length.to_owned()),
        power => Some(format!("{length}^{power}")),
    };
    match name {
        "kappa" => format!("per {length}"),
        "c" => power(0.0).map_or(time.clone(), |own| format!("{time} × {own}")),
        "gamma" | "gamma_spline" => {
            format!(
                "{}; over c, {length} per {time}",
                power(1.0).as_deref().unwrap_or("none")
            )
        }
        "gamma_gradient" => format!("over c, per {time}"),
        "velocity" => format!("{length} per {time}"),
        "wind_scale" => format!("{length} per {time}, for each unit of wind"),
        "wind_turn" => "degrees clockwise".into(),
        "radius" | "range" | "error_range" => length.into(),
        "duration" => time.clone(),
        "time_scale" | "own_scale" | "regional_scale" => {
            format!("per {time}^(2 × the power)")
        }
        "tau" => "see the field's standard deviation".into(),
        "error_covariance" => "the values' unit, squared".into(),
        _ if report.model["family"] == "weather" => String::new(),
        _ if name == "sd" || name.ends_with("_sd") || name.starts_with("loading") => {
            "the values' unit".into()
        }
        _ => String::new(),
    }
}

impl Report {
    /// Each field in physical terms, and then the sum's other parts.
    fn components(&self) -> String {
        let of_field = |title: &str, field: &Derived| {
            let text = field.to_string();
            table(&[title, ""], text.lines().map(|line| split(line, 15)))
        };
        let of_several = |field: &FieldReport| {
            let shares = format!("It has {}.", field.shares());
            of_field(&field.name, &field.derived) + &paragraph("aside", &shares)
        };
        let fields = match self.fields.len() {
            0 | 1 => of_field("Field", &self.derived),
            _ => self.fields.iter().map(of_several).collect(),
        };
        let others = [
            ("static.sd", "A map that does not change"),
            ("station_sd", "Lasting noise at each station"),
            ("noise_sd", "White noise"),
        ];
        let row = |(name, words): (&str, &str)| {
            Some(vec![words.into(), listed(self.parameters.get(name)?)])
        };
        let others = Vec::from_iter(others.into_iter().filter_map(row));
        match others.is_empty() {
            true => fields,
            false => fields + &table(&["Other components", "sd"], others),
        }
    }

    /// The estimates with their units, and the checks, as a fragment of HTML.
    ///
    /// ```
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// assert!(model.report().to_html().contains("kappa"));
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn to_html(&self) -> String {
        self.checks() + &self.estimates()
    }

    pub(super) fn checks(&self) -> String {
        let passed = (self.warnings.is_empty() && self.evaluations > 0)
            .then(|| paragraph("", "All checks passed."));
        let warnings = self
            .warnings
            .iter()
            .map(|warning| paragraph("warning", warning));
        warnings.chain(passed).collect()
    }

    pub(super) fn estimates(&self) -> String {
        let text = self.to_string();
        let summary = text
            .lines()
            .take_while(|line| !line.is_empty())
            .map(|line| split(line, 9));

        let parameter = |(name, values): (&str, &[f64])| {
            vec![
                name.into(),
                listed(values),
                self.standard_errors.get(name).map_or("-".into(), listed),
                unit(name, self),
            ]
        };
        let coefficient = |(name, &value): (&String, &f64)| {
            vec![
                name.clone(),
                short(value),
                self.coefficient_errors
                    .get(name)
                    .map_or("-".into(), |&error| short(error)),
                "in the mean".into(),
            ]
        };
        let estimates = self
            .shown_parameters()
            .map(parameter)
            .chain(self.coefficients.iter().map(coefficient));
        let choices: String = self
            .choices
            .iter()
            .map(|choice| paragraph("", choice))
            .collect();
        [
            table(&[], summary),
            match choices.is_empty() {
                true => choices,
                false => heading("Chosen from the data") + &choices,
            },
            heading("Components") + &self.components(),
            heading("Estimates"),
            table(&["Parameter", "Value", "Standard error", "Unit"], estimates),
        ]
        .into_iter()
        .chain(
            self.notes
                .iter()
                .map(|note| paragraph("aside", &format!("Note: {note}"))),
        )
        .collect()
    }
}
