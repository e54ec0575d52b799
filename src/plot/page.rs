//! One HTML page about a model, which needs no other file. The answer comes first, and the details follow.

use std::path::Path;

use super::field::{Fans, fans};
use super::gallery::PAST;
use super::html::{escaped, heading, image, paragraph, table};
use super::map::Maps;
use super::sheet::Sheet;
use super::{axes, scores};
use crate::error::Result;
use crate::io;
use crate::model::{Kind, Model};
use crate::text::{counted, short};
use crate::validate::{Outcome, Scores};

/// The page's one script, by which a control shows one image of a class. Its hash in the content
/// security policy lets no other run.
const SCRIPT: &str = "for(const c of document.querySelectorAll('[data-shows]'))\
     c.oninput=()=>document.querySelectorAll('.'+c.dataset.shows).forEach((f,k)=>{\
     f.hidden=k!=c.value;if(!f.hidden&&c.nextElementSibling)c.nextElementSibling.textContent=f.alt})";
const POLICY: &str = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src \
     'sha256-W6ErLQAwTLf3EJAVJ24LoEpiGDgcavFugQ7ESzqw5d8='";
/// A reader can pick among this many stations at most.
const MOST_STATIONS: usize = 60;

/// The attributes of an image that a control shows.
fn shown(class: &str, is_first: bool) -> String {
    format!("class=\"{class}\"{}", if is_first { "" } else { " hidden" })
}

fn gain(scores: &Scores) -> f64 {
    100.0 * (1.0 - scores.rmse / scores.persistence_rmse)
}

/// The skill at the first horizon, in words.
fn skill(scores: &Scores) -> String {
    let gain = gain(scores);
    format!(
        "The last readings{} were forecast {} ahead with an RMSE of {}, which is {:.0}% {} than \
         that of repeating the reading before. The 90% intervals held {:.0}% of them.",
        scores
            .variable
            .as_ref()
            .map_or(String::new(), |name| format!(" of {name}")),
        counted(scores.horizon, "step"),
        short(scores.rmse),
        gain.abs(),
        if gain < 0.0 { "more" } else { "less" },
        100.0 * scores.coverage90
    )
}

fn calibration(outcomes: &[Outcome], all: &[Scores]) -> Result<String> {
    let row = |scores: &Scores| {
        vec![
            format!("{}{}", scores.horizon, scores.suffix()),
            scores.count.to_string(),
            short(scores.rmse),
            short(scores.persistence_rmse),
            format!("{:.0}%", gain(scores)),
            short(scores.crps),
            format!("{:.1}%", 100.0 * scores.coverage90),
        ]
    };
    let header = [
        "Steps ahead",
        "Forecasts",
        "RMSE",
        "Persistence",
        "Skill over it",
        "CRPS",
        "In the 90% interval",
    ];
    Ok(table(&header, all.iter().map(row))
        + &image(&scores::calibration(outcomes), "Calibration", "")?)
}

impl Model {
    /// A forecast at the station that the reader picks or, if the places have no names, at a few.
    fn picker(&self, ahead: usize) -> Result<String> {
        let places = &self.sample.record.places;
        if places.iter().all(|place| place.name.is_none()) {
            return image(&fans(self, ahead)?, "Forecasts", "");
        }
        let (mut options, mut images) = (String::new(), String::new());
        for (k, panel) in Fans::new(self, ahead)?
            .panels(MOST_STATIONS)
            .into_iter()
            .enumerate()
        {
            let name = panel.title.clone();
            options += &format!("<option value=\"{k}\">{}</option>", escaped(&name));
            images += &image(
                &Sheet {
                    panels: vec![panel],
                    size: (760, 300),
                },
                &name,
                &shown("fan", k == 0),
            )?;
        }
        Ok(format!(
            "<p><label>Station <select id=\"station\" data-shows=\"fan\" autocomplete=\"off\">{options}</select></label></p>\n{images}"
        ))
    }

    /// The maps at the time that the reader picks. It is empty if they are blank, as a solar plant's are at night.
    fn slider(&self, ahead: usize) -> Result<String> {
        let maps = Maps::new(self, PAST, ahead)?;

        let caption = paragraph("aside", &maps.caption());
        let last = maps.times.len() - 1;
        let now = last - ahead;
        if maps.select(&Vec::from_iter(now..=last)).are_blank() {
            return Ok(String::new());
        }
        // An image's last frame is known, so it opens on the forecast.
        let first = if self.sample.grid.is_some() {
            last.min(now + 1)
        } else {
            now
        };
        let frame = |(step, time): (usize, &String)| {
            let description = format!("{time}{}", if step > now { ", forecast" } else { "" });
            image(
                &maps.select(&[step]),
                &description,
                &shown("frame", step == first),
            )
        };
        let frames: String = maps
            .times
            .iter()
            .enumerate()
            .map(frame)
            .collect::<Result<_>>()?;
        if last == 0 {
            return Ok(caption + &frames);
        }
        Ok(format!(
            "{caption}<p><input id=\"step\" data-shows=\"frame\" type=\"range\" min=\"0\" max=\"{last}\" \
             value=\"{first}\" aria-label=\"Time\" autocomplete=\"off\"> <span id=\"time\">{}</span></p>\n{frames}",
            escaped(&maps.times[first])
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
        let picture = (check.steps > 1).then(|| image(&check.sheet(), "The record", ""));
        Ok(table(&[], rows) + &picture.transpose()?.unwrap_or_default())
    }

    /// Writes one page with the forecast, the maps, the checks and the estimates. Maps and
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
        let hindcasts = match (gaussian && !is_map).then(|| self.hindcasts()) {
            Some(Err(error)) if error.is_input() => None,
            other => other.transpose()?,
        };
        let mut outcomes = hindcasts.unwrap_or_default();
        let scores = Scores::all(&mut outcomes, &self.sample.record);
        let choices = &self.report.model;
        let flow_varies = choices
            .get("velocity")
            .is_some_and(|kind| kind != "constant")
            || self.report.derived.rotation.is_some();
        let sections: [(bool, &str, &str, Content); 11] = [
            (
                forecasts && self.sample.grid.is_none(),
                "Forecasts",
                "The last readings, and the 50% and 90% intervals for new ones.",
                &|| self.picker(ahead.max(1)),
            ),
            (self.has_maps(), "Maps", "", &|| self.slider(ahead)),
            (
                !scores.is_empty(),
                "Skill and calibration",
                "Forecasts of the last readings, each from those before it. The parameters have seen \
                 these data, so `driftfield validate` is the stricter test.",
                &|| calibration(&outcomes, &scores),
            ),
            (
                self.has_maps() && flow_varies && self.report.derived.speed > 0.0,
                "Flow",
                "Each ellipse is the 95% region for the tip of its arrow.",
                &|| figure("flow"),
            ),
            (
                self.track
                    .as_ref()
                    .is_some_and(|own| !own.course.is_empty()),
                "The flow through time",
                "The estimate from the readings up to each time, with its 90% interval.",
                &|| figure("course"),
            ),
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
            (true, "The model", "", &|| Ok(self.report.estimates())),
            (
                gaussian && !self.sample.has_motion(),
                "Variogram",
                "Dots are the data's, about their mean. Lines are the model's.",
                &|| figure("variogram"),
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
                self.specification.meshes().next().is_some(),
                "Mesh and stations",
                "",
                &|| figure("mesh"),
            ),
        ];
        let title = format!(
            "{} of {}",
            if forecasts { "Forecast" } else { "Map" },
            axes::quantity(self, None)
        );
        let first = scores.iter().filter(|own| own.horizon == scores[0].horizon);
        let answer = self
            .report
            .derived
            .in_words()
            .into_iter()
            .chain(first.map(skill));
        let mut body = format!(
            "<h1>{}</h1>\n{}",
            escaped(&title),
            paragraph("answer", &Vec::from_iter(answer).join(" "))
        );
        body += &self.report.checks();
        for (_, title, caption, contents) in sections.into_iter().filter(|section| section.0) {
            let contents = match contents() {
                Ok(contents) if contents.is_empty() => continue,
                Ok(contents) if caption.is_empty() => contents,
                Ok(contents) => paragraph("aside", caption) + &contents,
                Err(error) if error.is_input() => {
                    paragraph("aside", &format!("Not drawn: {error}"))
                }
                Err(other) => return Err(other),
            };
            body += &(heading(title) + &contents);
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
                "<style>\n{}</style>\n{body}<script>{SCRIPT}</script>\n</html>",
                include_str!("page.css")
            )
        })
    }
}
