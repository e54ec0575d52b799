//! Configurations from TOML files and from single assignments.

use std::path::Path;

use toml::{Table, Value};

use crate::config::{Config, Keys};
use crate::error::{Location, Result, input};
use crate::formula::Velocity;
use crate::mesh::Mesh;
use crate::text::excerpt;

/// The deepest keys, such as `parameters.field2.kappa`, have three parts.
const MOST_PARTS: usize = 8;
/// The most characters of a setting that a message quotes.
const SHOWN: usize = 200;

/// Keys whose values are text, though a user may write them as a number or a
/// date.
const TEXT: [[&str; 2]; 14] = [
    ["data", "station"],
    ["data", "zone"],
    ["data", "offset"],
    ["data", "trials"],
    ["data", "sheet"],
    ["model", "period"],
    ["data", "variable"],
    ["time", "step"],
    ["data", "from"],
    ["data", "until"],
    ["data", "value"],
    ["data", "time"],
    ["data", "replicate"],
    ["data", "error_variance"],
];

/// Keys whose values are paths, and keys whose values are lists of names.
const PATHS: [[&str; 2]; 5] = [
    ["mesh", "file"],
    ["mesh", "boundary"],
    ["mesh", "barrier"],
    ["model", "wind"],
    ["model", "covariates"],
];
const LISTS: [[&str; 2]; 5] = [
    ["mean", "terms"],
    ["model", "kappa_by"],
    ["model", "tau_by"],
    ["model", "anisotropy_by"],
    ["model", "skewed"],
];

/// What puts a model at rest, whatever velocity it was to start from.
const AT_REST: &str = "model.velocity=none parameters.gamma=[0,0] parameters.velocity=[0,0]";

impl Config {
    /// Reads a TOML file. Paths in it are relative to the file.
    ///
    /// ```
    /// use driftfield::Config;
    ///
    /// let config = Config::read("examples/data/irish_wind.toml")?;
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        let (path, text) = (path.as_ref(), super::read_text(path.as_ref())?);
        let mut table = parse(&text).map_err(|error| error.within(path.display()))?;
        for [name, key] in PATHS {
            if let Some(Value::String(relative)) =
                table.get_mut(name).and_then(|table| table.get_mut(key))
            {
                *relative = path
                    .with_file_name("")
                    .join(&relative)
                    .to_string_lossy()
                    .into();
            }
        }
        Self::default()
            .merged(table)
            .map_err(|error| error.within(path.display()))
    }

    /// Reads TOML text. Paths in it are relative to the working folder.
    ///
    /// ```
    /// use driftfield::Config;
    ///
    /// let config = Config::parse(
    ///     "[model]
    ///     transform = 'sqrt'
    ///
    ///     [mean]
    ///     terms = ['station', 'annual(2)']",
    /// )?;
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn parse(text: &str) -> Result<Self> {
        Self::default().merged(parse(text)?)
    }

    /// Sets one key, as `table.key=value`. The value is TOML, or else plain
    /// text.
    ///
    /// ```
    /// use driftfield::Config;
    ///
    /// let config = Config::default()
    ///     .set("model.alpha=1")?
    ///     .set("mean.terms=station,annual(2)")?;
    /// assert!(config.set("model.alfa=1").is_err());
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn set(self, assignment: &str) -> Result<Self> {
        let shown = excerpt(assignment, SHOWN);
        let usage =
            || input!("--set takes table.key=value, such as model.alpha=1, and not `{shown}`");
        let (key, text) = assignment.split_once('=').ok_or_else(usage)?;
        let path = key.trim().split('.').collect::<Vec<_>>();
        let text = text.trim();
        if !(2..=MOST_PARTS).contains(&path.len()) {
            return Err(usage());
        }
        let value = match (text.parse::<Value>(), &path[..]) {
            (Ok(Value::String(_)) | Err(_), _) if LISTS.iter().any(|key| key[..] == path) => {
                terms(text).into()
            }
            (Ok(Value::Datetime(_)), ["data", "select", _]) => text.into(),
            (Ok(value), _) if value.is_str() || !TEXT.iter().any(|key| key[..] == path) => value,
            (_, ["parameters", _, ..] | ["data", "missing"]) => {
                format!("[{text}]").parse().unwrap_or(text.into())
            }
            _ => text.into(),
        };
        let nested = path.iter().rev().fold(value, |inner, name| {
            Value::Table(Table::from_iter([(name.to_string(), inner)]))
        });
        self.merged(nested.try_into().map_err(|_| usage())?)
            .map_err(|error| error.within(format_args!("--set {shown}")))
    }

    /// The models that a name stands for, each on top of this configuration: a
    /// family, a family with `-at-rest`, or `thesis` for the six published SPDE
    /// variants.
    ///
    /// ```
    /// use driftfield::Config;
    ///
    /// let config = Config::default();
    /// assert_eq!(config.named("gneiting-at-rest")?.len(), 1);
    /// assert_eq!(config.named("thesis")?.len(), 6);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn named(&self, name: &str) -> Result<Vec<(String, Self)>> {
        let with = |settings: String| {
            settings
                .split_whitespace()
                .try_fold(self.clone(), Self::set)
        };
        if name != "thesis" {
            let family = name
                .strip_suffix("-at-rest")
                .map_or(name.into(), |family| format!("{family} {AT_REST}"));
            let unknown = |cause| {
                input!(
                    "the models include `{name}`, which is no file and no \
                     family: {cause}"
                )
            };
            return Ok(vec![(
                name.into(),
                with(format!("model.family={family}")).map_err(unknown)?,
            )]);
        }
        let published = "model.family=spde model.scheme=implicit-euler model.substeps=1 \
             model.stabilisation=streamline model.boundary=neumann";
        let model = |(name, velocity), (alpha, alpha_s)| {
            let config = with(format!(
                "{published} {velocity} model.alpha={alpha} \
                 model.alpha_s={alpha_s}"
            ))?;
            Ok((format!("{name}-{alpha}-{alpha_s}"), config))
        };
        let kinds = [("adv-diff", "model.velocity=constant"), ("diff", AT_REST)];
        kinds
            .into_iter()
            .flat_map(|kind| [(0, 2), (1, 0), (1, 2)].map(|orders| model(kind, orders)))
            .collect()
    }

    fn merged(mut self, table: Table) -> Result<Self> {
        // A mesh that is set later takes the place of an earlier one of another
        // kind.
        if let (Some(Value::Table(old)), Some(Value::Table(new))) =
            (self.source.get_mut("mesh"), table.get("mesh"))
        {
            let kind = |key: &str| ["file", "grid"].iter().position(|whole| *whole == key);
            old.retain(|key, _| {
                key == "barrier"
                    || new
                        .keys()
                        .all(|other| other == "barrier" || kind(other) == kind(key))
            });
        }
        merge(&mut self.source, table);
        for [table, key] in TEXT {
            match self
                .source
                .get_mut(table)
                .and_then(|table| table.get_mut(key))
            {
                Some(value) if value.is_datetime() => {
                    *value = value
                        .as_datetime()
                        .map(ToString::to_string)
                        .unwrap_or_default()
                        .into()
                }
                Some(value) if value.is_integer() || value.is_float() => {
                    *value = value.to_string().into()
                }
                _ => (),
            }
        }
        let mut keys: Keys = self
            .source
            .clone()
            .try_into()
            .map_err(|cause| input!("{}", cause.to_string().trim().replace('\n', " ")))?;
        keys.check()?;
        if keys.model.velocity == Some(Velocity::None) {
            let given = keys.parameters.clone();
            keys.parameters = keys.parameters.only(|name| {
                !["gamma", "velocity"].contains(&crate::parameter::local_name(name))
                    || given.get(name) != Some(&[0.0; 2])
            });
        }
        if keys.mesh.file != self.keys.mesh.file {
            self.mesh = keys.mesh.file.as_ref().map(Mesh::read).transpose()?;
        }
        if keys.mesh.boundary != self.keys.mesh.boundary {
            self.boundary = keys
                .mesh
                .boundary
                .as_deref()
                .map(super::boundary::read)
                .transpose()?;
        }
        if keys.mesh.barrier != self.keys.mesh.barrier {
            self.barrier = keys
                .mesh
                .barrier
                .as_deref()
                .map(super::boundary::read)
                .transpose()?;
        }
        let new = &keys.model;
        let old = &self.keys.model;
        for (table, path, before) in [
            (&mut self.wind, &new.wind, &old.wind),
            (&mut self.covariates, &new.covariates, &old.covariates),
        ] {
            if path != before {
                *table = path
                    .as_ref()
                    .map(crate::data::Table::read)
                    .transpose()?
                    .map(Into::into);
            }
        }
        Ok(Self { keys, ..self })
    }
}

fn parse(text: &str) -> Result<Table> {
    text.parse().map_err(|cause: toml::de::Error| {
        let before = text.get(..cause.span().map_or(0, |span| span.start));
        let line = before.unwrap_or_default().matches('\n').count();
        let quoted = excerpt(text.lines().nth(line).unwrap_or_default(), SHOWN);
        let problem = format!("`{quoted}` is not valid TOML: {}", cause.message());
        Location::bad_line(line + 1, problem)
    })
}

fn merge(into: &mut Table, from: Table) {
    for (key, value) in from {
        match (into.get_mut(&key), value) {
            (Some(Value::Table(inner)), Value::Table(value)) => merge(inner, value),
            (_, value) => drop(into.insert(key, value)),
        }
    }
}

/// A list such as `station,harmonics(365.25,2)`, whose quotes a shell may have
/// taken.
fn terms(text: &str) -> Vec<String> {
    let mut depth = 0;
    let outermost = |c: char| {
        depth += i32::from(c == '(') - i32::from(c == ')');
        c == ',' && depth == 0
    };
    text.trim_matches(['[', ']'])
        .split(outermost)
        .map(|term| term.trim_matches([' ', '"', '\'']).to_owned())
        .filter(|term| !term.is_empty())
        .collect()
}
