//! Configurations from TOML files and from single assignments.

use std::path::Path;

use toml::{Table, Value};

use crate::config::{Config, Keys, Velocity};
use crate::error::{Result, input};
use crate::mesh::Mesh;

/// Keys whose values are text, though a user may write them as a number or a date.
const TEXT: [[&str; 2]; 7] = [
    ["time", "step"],
    ["data", "from"],
    ["data", "until"],
    ["data", "value"],
    ["data", "time"],
    ["data", "replicate"],
    ["data", "error_variance"],
];

impl Config {
    /// Reads a TOML file. Paths in it are relative to the file.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        let (path, text) = (path.as_ref(), super::read_text(path.as_ref())?);
        let mut table = parse(&text).map_err(|error| error.within(path.display()))?;
        for (_, value) in table
            .get_mut("mesh")
            .and_then(Value::as_table_mut)
            .into_iter()
            .flatten()
            .filter(|entry| ["file", "boundary"].contains(&entry.0.as_str()))
        {
            if let Some(relative) = value.as_str() {
                *value = path.with_file_name("").join(relative).to_string_lossy().as_ref().into();
            }
        }
        Self::default().merged(table).map_err(|error| error.within(path.display()))
    }

    /// Reads TOML text. Paths in it are relative to the working folder.
    pub fn parse(text: &str) -> Result<Self> {
        Self::default().merged(parse(text)?)
    }

    /// Sets one key, as `table.key=value`. The value is TOML, or else plain text.
    pub fn set(self, assignment: &str) -> Result<Self> {
        let usage = || input!("--set takes table.key=value, such as model.alpha=1, and not `{assignment}`");
        let (key, text) = assignment.split_once('=').ok_or_else(usage)?;
        let (path, text) = (key.trim().split('.').collect::<Vec<_>>(), text.trim());
        if path.len() < 2 {
            return Err(usage());
        }
        let value = match (text.parse::<Value>(), &path[..]) {
            (Ok(Value::String(_)) | Err(_), ["mean", "terms"]) => terms(text).into(),
            (Ok(value), _) if value.is_str() || !TEXT.iter().any(|key| key[..] == path) => value,
            (_, ["parameters", _] | ["data", "missing"]) => {
                format!("[{text}]").parse().unwrap_or(text.into())
            }
            _ => text.into(),
        };
        let nested = path
            .iter()
            .rev()
            .fold(value, |inner, name| Value::Table(Table::from_iter([(name.to_string(), inner)])));
        self.merged(nested.try_into().map_err(|_| usage())?)
            .map_err(|error| error.within(format_args!("--set {assignment}")))
    }

    fn merged(mut self, table: Table) -> Result<Self> {
        // A mesh that is set later takes the place of an earlier one of another kind.
        if let (Some(Value::Table(old)), Some(Value::Table(new))) =
            (self.source.get_mut("mesh"), table.get("mesh"))
        {
            let kind = |key: &str| ["file", "grid"].iter().position(|whole| *whole == key);
            old.retain(|key, _| new.keys().all(|other| kind(other) == kind(key)));
        }
        merge(&mut self.source, table);
        for [table, key] in TEXT {
            match self.source.get_mut(table).and_then(|table| table.get_mut(key)) {
                Some(value) if value.is_datetime() => {
                    *value = value.as_datetime().map(ToString::to_string).unwrap_or_default().into()
                }
                Some(value) if value.is_integer() || value.is_float() => *value = value.to_string().into(),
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
            keys.parameters = keys
                .parameters
                .only(|name| !["gamma", "velocity"].contains(&name) || given.get(name) != Some(&[0.0; 2]));
        }
        if keys.mesh.file != self.keys.mesh.file {
            self.mesh = keys.mesh.file.as_ref().map(Mesh::read).transpose()?;
        }
        if keys.mesh.boundary != self.keys.mesh.boundary {
            self.boundary = keys.mesh.boundary.as_deref().map(super::boundary::read).transpose()?;
        }
        Ok(Self { keys, ..self })
    }
}

fn parse(text: &str) -> Result<Table> {
    text.parse().map_err(|cause| input!("{cause}"))
}

fn merge(into: &mut Table, from: Table) {
    for (key, value) in from {
        match (into.get_mut(&key), value) {
            (Some(Value::Table(inner)), Value::Table(value)) => merge(inner, value),
            (_, value) => drop(into.insert(key, value)),
        }
    }
}

/// A list such as `station,harmonics(365.25,2)`, whose quotes a shell may have taken.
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
