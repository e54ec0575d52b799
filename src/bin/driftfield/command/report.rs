use std::path::PathBuf;

use driftfield::{Error, Result};

use super::Session;

/// Write one HTML page about a model, or one of its figures
#[derive(clap::Args)]
#[command(after_help = "Examples:
  driftfield report model.json --out report.html
  driftfield report model.json --figure flow --out flow.png")]
pub struct Report {
    /// A file from `fit --out`, or measurements to fit first
    #[arg(required = true)]
    model: Vec<PathBuf>,
    /// The page (.html), one figure (.png or .svg), or the animated map (.gif)
    #[arg(long, value_name = "FILE", default_value = "report.html")]
    out: PathBuf,
    /// Which figure [default: map]
    #[arg(long, value_parser = ["map", "mesh", "flow", "course", "forecast", "variogram", "calibration", "residuals", "envelopes", "exceedance"])]
    figure: Option<String>,
    /// How many steps past the data the maps and the forecasts go
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u16).range(..=500))]
    steps: u16,
}

impl Report {
    pub fn run(self, session: &Session) -> Result<()> {
        session.check_format(
            Some(&self.out),
            &["html", "htm", "png", "svg", "gif"],
            &self.model,
        )?;
        let is_page = !Session::ends_in(&self.out, &["png", "svg", "gif"]);
        if is_page && self.figure.is_some() {
            return Err(Error::Input(
                "--figure draws one picture: give --out a name that ends in \
                 .png or .svg"
                    .into(),
            ));
        }
        let model = match &self.model[..] {
            [path] if Session::is_model(path) => session.model(path)?,
            _ => driftfield::fit(&session.data(&self.model)?, &session.config()?)?,
        };
        match is_page {
            true => model.write_report(&self.out, self.steps.into())?,
            false => model.plot(
                self.figure.as_deref().unwrap_or("map"),
                &self.out,
                self.steps.into(),
            )?,
        }
        session.print(
            format_args!("Wrote {}", self.out.display()),
            serde_json::json!({ "out": self.out.to_string_lossy() }),
        )
    }
}
