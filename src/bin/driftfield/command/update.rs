use std::path::PathBuf;

use driftfield::{Model, Result};

use super::Session;

/// Take new observations into a model, with no refit
#[derive(clap::Args)]
#[command(after_help = "Examples:
  driftfield update model.json new.csv --out model.json
  driftfield update model.json wrong.csv --remove --out model.json")]
pub struct Update {
    /// A file from `fit --out` or `update`
    model: PathBuf,
    /// The new measurements, laid out as the first were. --guidance and --with need none
    new_data: Vec<PathBuf>,
    /// Save the model here. It may be the one that was read
    #[arg(long, value_name = "MODEL")]
    out: PathBuf,
    /// Keep every past observation, and not only those that the field remembers
    #[arg(long)]
    keep_history: bool,
    /// Take a reading that the model has another value for as a correction
    #[arg(long)]
    replace: bool,
    /// Take out the model's readings at these stations and times
    #[arg(long, conflicts_with = "replace")]
    remove: bool,
}

impl Update {
    pub fn run(self, session: &Session) -> Result<()> {
        session.check_output(&self.out, &self.new_data)?;
        let has_sources = !session.common.guidance.is_empty() || !session.common.with.is_empty();
        let data = (!has_sources || !self.new_data.is_empty())
            .then(|| session.data(&self.new_data))
            .transpose()?;
        let mut before = 0;
        let model = Model::save_in_turn(&self.out, || {
            let model = session.model(&self.model)?;
            before = model.report().observations;
            let Some(data) = &data else {
                return Ok(model.without_spent_guidance());
            };
            match (self.remove, self.replace) {
                (true, _) => model.remove(data),
                (_, true) => model.replace(data, self.keep_history),
                _ => model.update(data, self.keep_history),
            }
        })?;
        let report = model.report();
        session.note(if data.is_some() { &report.notes } else { &[] });
        let (verb, count) = match self.remove {
            true => ("Removed", before.saturating_sub(report.observations)),
            false => ("Added", report.observations.saturating_sub(before)),
        };
        let file = self.out.display();
        session.print(
            format_args!("{verb} {count} observations, and wrote {file}"),
            report,
        )
    }
}
