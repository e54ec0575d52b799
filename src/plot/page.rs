//! One HTML page about a model, which needs no other file.

use std::path::Path;

use super::gallery::PAST;
use super::map::Maps;
use super::{Picture, scores};
use crate::error::Result;

use crate::io;
use crate::model::{Derived, FieldReport, Kind, Model, Report};
use crate::text::{listed, printable, short};
use crate::validate::Scores;

/// The page's one script. Its hash in the content security policy lets no other
/// run.
const SLIDER: &str = "const \
     s=document.getElementById('step');s.oninput=()=>document.querySelectorAll('.frame').forEach((f,k)=>{f.hidden=k!=s.value;if(!f.hidden)document.getElementById('time').textContent=f.alt})";
const POLICY: &str = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src \
     'sha256-G6AwVw2Qd7h5coz7Zh5GaD06Gve1GvzIbGMvvT8SZ8k='";

fn escaped(text: &str) -> String {
    [
        ("&", "&amp;"),
        ("<", "&lt;"),
        (">", "&gt;"),
        ("\"", "&quot;"),
        ("'", "&#39;"),
    ]
    .iter()
    .fold(printable(text), |text, (from, to)| text.replace(from, to))
}

fn paragraph(class: &str, text: &str) -> String {
    format!("<p class=\"{class}\">{}</p>\n", escaped(text))
}

fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let line = |tag: &str, cells: &mut dyn Iterator<Item = &str>| {
        cells
            .map(|cell| format!("<{tag}>{}</{tag}>", escaped(cell)))
            .collect::<String>()
    };
    let body: String = rows
        .into_iter()
        .map(|row| {
            format!(
                "<tr>{}</tr>\n",
                line("td", &mut row.iter().map(String::as_str))
            )
        })
        .collect();
    format!(
        "<div class=\"table\"><table>\n<tr>{}</tr>\n{body}</table></div>\n",
        line("th", &mut header.iter().copied())
    )
}

fn image(picture: &dyn Picture, description: &str, attributes: &str) -> Result<String> {
    Ok(format!(
        "<figure><img {attributes} alt=\"{}\" src=\"{}\"></figure>\n",
        escaped(description),
        picture.embedded()?
    ))
}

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
    let powers = |factor: i8, shift: i8| f64::from(factor) * alpha + f64::from(shift);
    match name {
        "kappa" => format!("per {length}"),
        "c" => format!("{time} × {length}^{}", powers(-2, 0)),
        "gamma" | "gamma_spline" => {
            format!("{length}^{}; over c, {length} per {time}", powers(-2, 1))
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

fn heading(title: &str) -> String {
    format!("<h2>{title}</h2>\n")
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
        let passed = (self.warnings.is_empty() && self.evaluations > 0)
            .then(|| paragraph("", "All checks passed."));
        let checks = self
            .warnings
            .iter()
            .map(|warning| paragraph("warning", warning))
            .chain(passed);
        let choices: String = self
            .choices
            .iter()
            .map(|choice| paragraph("", choice))
            .collect();
        [
            table(&[], summary),
            checks.collect(),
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

impl Model {
    fn slider(&self, ahead: usize) -> Result<String> {
        let maps = Maps::new(self, PAST, ahead)?;
        let caption = paragraph("aside", &maps.caption());
        let last = maps.times.len() - 1;
        let now = maps.times.len() - 1 - ahead;
        let frame = |(step, time): (usize, &String)| {
            let description = format!("{time}{}", if step > now { ", forecast" } else { "" });
            image(
                &maps.select(&[step]),
                &description,
                if step == now {
                    "class=\"frame\""
                } else {
                    "class=\"frame\" hidden"
                },
            )
        };
        let frames: String = maps
            .times
            .iter()
            .enumerate()
            .map(frame)
            .collect::<Result<_>>()?;
        let control = format!(
            "<input id=\"step\" type=\"range\" min=\"0\" max=\"{last}\" \
             value=\"{now}\" aria-label=\"Time\">"
        );
        Ok(format!(
            "{caption}<p>{control} <span \
             id=\"time\">{}</span></p>\n{frames}<script>{SLIDER}</script>\n",
            escaped(&maps.times[now])
        ))
    }

    /// What `driftfield check` says of the data.
    fn record(&self) -> Result<String> {
        let check = self.check()?;
        let rows = check.sections().into_iter().flat_map(|(heading, lines)| {
            let headings = [heading].into_iter().chain(std::iter::repeat(""));
            headings
                .zip(lines)
                .map(|(heading, line)| vec![heading.into(), line])
        });
        Ok(table(&[], rows) + &image(&check.sheet(), "The record", "")?)
    }

    fn calibration(&self) -> Result<String> {
        let mut outcomes = self.hindcasts()?;
        let row = |scores: Scores| {
            let skill = format!(
                "{:.0}%",
                100.0 * (1.0 - scores.rmse / scores.persistence_rmse)
            );
            let numbers = [
                short(scores.rmse),
                short(scores.persistence_rmse),
                skill,
                short(scores.crps),
            ];
            [
                [
                    format!("{}{}", scores.horizon, scores.suffix()),
                    scores.count.to_string(),
                ]
                .as_slice(),
                &numbers,
                &[format!("{:.1}%", 100.0 * scores.coverage90)],
            ]
            .concat()
        };
        let rows = Scores::all(&mut outcomes, &self.sample.record)
            .into_iter()
            .map(row);
        Ok(table(
            &[
                "Steps ahead",
                "Forecasts",
                "RMSE",
                "Persistence",
                "Skill over it",
                "CRPS",
                "In the 90% interval",
            ],
            rows,
        ) + &image(&scores::calibration(&outcomes), "Calibration", "")?)
    }

    /// Writes one page with the estimates, the checks and the figures. Maps and
    /// forecasts go `ahead` steps past the data.
    ///
    /// ```no_run
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// let path = std::env::temp_dir().join("driftfield-doc-report.html");
    /// model.write_report(path, 3)?;
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn write_report(&self, path: impl AsRef<Path>, ahead: usize) -> Result<()> {
        if let Some(whole) = self.on_every_rank() {
            return whole.write_report(path, ahead);
        }
        let is_map = self.report.derived.is_map;
        let ahead = if is_map { 0 } else { ahead };
        let is_linked = self.working.is_some();
        let gaussian = matches!(self.specification.kind(), Kind::Latent(_)) && !is_linked;
        let figure = |name: &str| image(&*self.figure(name, ahead)?, name, "");
        let is_of_storms = matches!(
            self.specification,
            crate::model::Specification::Exceedance(_)
        );
        // A survey has no stations to draw.
        let forecasts = !(is_map || is_of_storms || is_linked && self.sample.moving);
        type Content<'a> = &'a dyn Fn() -> Result<String>;
        let sections: [(bool, &str, &str, Content); 10] = [
            (
                true,
                "The data, and suspect sensors",
                if self.sample.omitted.envelope.is_some() {
                    "The model holds no readings of the nights, which show here as gaps."
                } else {
                    ""
                },
                &|| self.record(),
            ),
            (self.has_maps(), "Maps", "", &|| self.slider(ahead)),
            (
                forecasts,
                "Forecasts",
                "The last readings, and the 50% and 90% intervals for new \
                 ones.",
                &|| figure("forecast"),
            ),
            (
                self.has_maps() && self.report.derived.speed > 0.0,
                "Flow",
                "Each ellipse is the 95% region for the tip of its arrow.",
                &|| figure("flow"),
            ),
            (
                self.track.is_some(),
                "The flow through time",
                "The estimate from the readings up to each time, with its 90% interval.",
                &|| figure("course"),
            ),
            (
                gaussian && !self.sample.has_motion(),
                "Variogram",
                "Dots are the data's, about their mean. Lines are the model's.",
                &|| figure("variogram"),
            ),
            (
                gaussian && !is_map,
                "Skill and calibration",
                "Forecasts of the last readings, each from those before it. \
                 The parameters have seen these data, so `driftfield validate` \
                 is the stricter test.",
                &|| self.calibration(),
            ),
            (
                is_linked,
                "Residuals",
                "Each reading's place in its prediction from all the others, as a normal score. \
                 Under a right model they follow the line, and show no trend.",
                &|| figure("residuals"),
            ),
            (
                !self.has_maps(),
                "Simulations against the data",
                "The range of 39 simulated records. A right model leaves about \
                 5% of the data's values outside it, and those bars are \
                 orange.",
                &|| figure("envelopes"),
            ),
            (
                self.report.model["family"] == "spde"
                    && self.sample.grid.is_none()
                    && !self.is_windborne(),
                "Mesh and stations",
                match self.specification.meshes().next() {
                    Some(_) => "",
                    None => "The fit needed no mesh. This one serves `matrices` and VTK output.",
                },
                &|| figure("mesh"),
            ),
        ];
        let mut body = format!("<h1>Fitted model</h1>\n{}", self.report.to_html());
        for (_, title, caption, contents) in sections.into_iter().filter(|section| section.0) {
            body += &heading(title);
            body += &match contents() {
                Ok(contents) if caption.is_empty() => contents,
                Ok(contents) => paragraph("aside", caption) + &contents,
                Err(error) if error.is_input() => {
                    paragraph("aside", &format!("Not drawn: {error}"))
                }
                Err(other) => return Err(other),
            };
        }
        io::write(path.as_ref(), |out| {
            writeln!(
                out,
                "<!DOCTYPE html>\n<html lang=\"en\">\n<meta \
                 charset=\"utf-8\">\n<meta name=\"viewport\" \
                 content=\"width=device-width\">"
            )?;
            writeln!(
                out,
                "<meta http-equiv=\"Content-Security-Policy\" \
                 content=\"{POLICY}\">\n<title>driftfield report</title>"
            )?;
            writeln!(
                out,
                "<style>\n{}</style>\n{body}</html>",
                include_str!("page.css")
            )
        })
    }
}
