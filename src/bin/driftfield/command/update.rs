use std::path::PathBuf;

use driftfield::{Model, Result};

use super::Session;

/// Take new observations into a model, with no refit
#[derive(clap::Args)]
#[command(after_help = "Example:
  driftfield update model.json new.csv --out model.json")]
pub struct Update {
    /// A file from `fit --out` or `update`
    model: PathBuf,
    /// The new measurements, laid out as the first were
    #[arg(required = true)]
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
}

impl Update {
    pub fn run(self, session: &Session) -> Result<()> {
        session.check_output(&self.out, &self.new_data)?;
        let before = session.model(&self.model)?;
        let take = if self.replace {
            Model::replace
        } else {
            Model::update
        };
        let after = take(&before, &session.data(&self.new_data)?, self.keep_history)?;
        session.note(&after.report().notes);
        after.save(&self.out)?;
        let added = after
            .report()
            .observations
            .saturating_sub(before.report().observations);
        session.print(
            format_args!(
                "Added {added} observations, and wrote {}",
                self.out.display()
            ),
            after.report(),
        )
    }
}
