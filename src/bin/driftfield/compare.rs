use std::path::{Path, PathBuf};

use driftfield::{Config, Error, Result, TableWriter};

use crate::Session;
use crate::options::Fixed;
use crate::validate::Splitting;

/// Score several models on one split
#[derive(clap::Args)]
pub struct Compare {
    /// The measurements, as a long or a wide table
    data: PathBuf,
    /// Configuration files, or names: a family (spde, continuum, gneiting, gneiting-cauchy, separable),
    /// a family with `-at-rest`, or `thesis` for the six published SPDE variants
    #[arg(long, value_name = "NAME_OR_CONFIG,...", value_delimiter = ',', required = true)]
    models: Vec<String>,
    #[command(flatten)]
    split: Splitting,
    #[command(flatten)]
    fixed: Fixed,
    /// Write every model's predictions here
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

/// The models that one entry of `--models` stands for.
fn expand(entry: &str, session: &Session) -> Result<Vec<(String, Config)>> {
    let with = |settings: String| settings.split_whitespace().try_fold(session.config()?, Config::set);
    if entry == "thesis" {
        let published = "model.family=spde model.scheme=implicit-euler model.substeps=1 model.stabilisation=streamline model.boundary=neumann";
        let variants = [("adv-diff", "constant"), ("diff", "none")]
            .into_iter()
            .flat_map(|kind| [(0, 2), (1, 0), (1, 2)].map(|orders| (kind, orders)));
        let model = |((name, velocity), (alpha, alpha_s))| {
            Ok((
                format!("{name}-{alpha}-{alpha_s}"),
                with(format!(
                    "{published} model.velocity={velocity} model.alpha={alpha} model.alpha_s={alpha_s}"
                ))?,
            ))
        };
        return variants.map(model).collect();
    }
    let config = match entry.strip_suffix("-at-rest") {
        _ if Path::new(entry).is_file() || entry.ends_with(".toml") => {
            session.configure(Config::read(entry)?)?
        }
        Some(family) => with(format!("model.family={family} model.velocity=none"))?,
        None => with(format!("model.family={entry}")).map_err(|cause| {
            Error::Input(format!("--models has `{entry}`, which is no file and no family: {cause}"))
        })?,
    };
    Ok(vec![(entry.into(), config)])
}

impl Compare {
    pub fn run(self, session: &Session) -> Result<()> {
        self.out.iter().try_for_each(|path| session.check_output(path, &[&self.data]))?;
        let models = self.models.iter().map(|entry| expand(entry, session)).collect::<Result<Vec<_>>>()?;
        let models: Vec<_> =
            models.into_iter().flatten().map(|(name, config)| (name, config.fix(&self.fixed.fix))).collect();
        let comparison = driftfield::compare(&session.data(&self.data)?, &models, &self.split.split())?;
        comparison.models.iter().take(1).for_each(|first| session.note(&first.validation.fit.notes));
        if let Some(path) = &self.out {
            let mut writer = TableWriter::create(path)?;
            comparison.predictions().try_for_each(|table| writer.append(&table?))?;
            writer.finish()?;
        }
        session.print(&comparison, &comparison)
    }
}
