use std::path::{Path, PathBuf};

use driftfield::{Config, Result, TableWriter};

use super::Session;
use super::validate::Trial;

/// Score several models on one split
///
/// With no split, each is fitted to all the data, and they are ranked by AIC or
/// CLIC alone.
#[derive(clap::Args)]
#[command(after_help = "Example:
  driftfield compare data.csv --models spde,gneiting,var,persistence --train-until 2024-06-30")]
pub struct Compare {
    #[command(flatten)]
    trial: Trial,
    /// Configuration files, or names: any family (spde, continuum, gneiting,
    /// ...), a family with `-at-rest`, or `thesis` for the six published SPDE
    /// variants
    #[arg(
        long,
        value_name = "NAME_OR_CONFIG,...",
        value_delimiter = ',',
        required = true
    )]
    models: Vec<String>,
    /// Draw the scores and their differences, as .png or .svg
    #[arg(long, value_name = "FIGURE", requires = "split")]
    plot: Option<PathBuf>,
    /// Write the scores and their differences as a table for a paper: .csv, .md or .tex
    #[arg(long, value_name = "FILE", requires = "split")]
    table: Option<PathBuf>,
}

/// The models that one entry of `--models` stands for.
fn expand(entry: &str, session: &Session) -> Result<Vec<(String, Config)>> {
    match Path::new(entry).is_file() || entry.ends_with(".toml") {
        true => Ok(vec![(
            entry.into(),
            session.configure(Config::read(entry)?)?,
        )]),
        false => session.config()?.named(entry),
    }
}

impl Compare {
    pub fn run(self, session: &Session) -> Result<()> {
        let Trial {
            data,
            split,
            fixed,
            quantiles,
            out,
        } = self.trial;
        session.check_ending(self.plot.as_ref(), &["png", "svg"], &data)?;
        session.check_ending(self.table.as_ref(), &["csv", "md", "tex"], &data)?;
        out.iter()
            .try_for_each(|path| session.check_output(path, &data))?;
        let models = self
            .models
            .iter()
            .map(|entry| expand(entry, session))
            .collect::<Result<Vec<_>>>()?;
        let models: Vec<_> = models
            .into_iter()
            .flatten()
            .map(|(name, config)| {
                Ok((
                    name,
                    config
                        .fix(&fixed.fix)
                        .with_quantiles(&quantiles.quantiles)?,
                ))
            })
            .collect::<Result<_>>()?;
        let comparison = driftfield::compare(&session.data(&data)?, &models, &split.split())?;
        comparison
            .models
            .iter()
            .take(1)
            .for_each(|first| session.note(&first.validation.fit.notes));
        if let Some(path) = &out {
            let mut writer = TableWriter::create(path)?;
            comparison
                .predictions()
                .try_for_each(|table| writer.append(&table?))?;
            writer.finish()?;
        }
        self.plot
            .iter()
            .try_for_each(|path| comparison.plot(path))?;
        self.table
            .iter()
            .try_for_each(|path| comparison.write_scores(path))?;
        session.print(&comparison, &comparison)
    }
}
