//! Parameter values by name. A name may have a scope, as in `field2.kappa`.

use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Key;
use crate::error::{Result, input};
use crate::linalg::Dual;

/// The full name of a component's parameter. The first field's scope is empty.
pub fn scoped_name(scope: &str, name: &str) -> String {
    if scope.is_empty() {
        name.into()
    } else {
        format!("{scope}.{name}")
    }
}

/// A name without its scope.
pub fn local_name(name: &str) -> &str {
    name.rsplit_once('.').map_or(name, |(_, local)| local)
}

/// The parameters that are square matrices.
const MATRICES: [&str; 5] = [
    "anisotropy",
    "gamma_gradient",
    "correlation",
    "regional_correlation",
    "error_covariance",
];

/// Parameters in a fixed order. Each is a number, a list such as (east, north),
/// or a square matrix by rows.
///
/// ```
/// use driftfield::{Parameters, Scalar};
///
/// let at = Parameters::<f64>::default()
///     .with("kappa", &[0.1])
///     .with("gamma", &[2.0, 0.5]);
/// assert_eq!(at.get("gamma"), Some(&[2.0, 0.5][..]));
/// assert_eq!(at.read(Scalar("kappa"))?, 0.1);
/// assert_eq!(at.iter().count(), 2);
/// # Ok::<(), driftfield::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Parameters<T = f64>(Vec<(String, Vec<T>)>);

impl<T: Copy + Default> Parameters<T> {
    /// The components of one parameter.
    pub fn get(&self, name: &str) -> Option<&[T]> {
        self.iter()
            .find(|entry| entry.0 == name)
            .map(|entry| entry.1)
    }

    /// Every name with its components.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &[T])> {
        self.0
            .iter()
            .map(|(name, values)| (name.as_str(), values.as_slice()))
    }

    /// The value of a parameter. One that is missing, or of another shape, is
    /// an error.
    pub fn read<K: Key>(&self, key: K) -> Result<K::Value<T>> {
        let name = key.name();
        self.optional(key)?.ok_or_else(|| {
            let known: Vec<&str> = self.iter().map(|entry| entry.0).collect();
            input!(
                "the parameter `{name}` has no value: declare or give it. \
                 Those here are {}",
                known.join(", ")
            )
        })
    }

    /// The value of a parameter that a model may do without.
    pub(crate) fn optional<K: Key>(&self, key: K) -> Result<Option<K::Value<T>>> {
        let name = key.name();
        let shaped = |numbers: &[T]| {
            K::shape(numbers).ok_or_else(|| {
                input!(
                    "the parameter `{name}` cannot have {} numbers",
                    numbers.len()
                )
            })
        };
        self.get(name).map(shaped).transpose()
    }

    /// The parameters in one scope, under their local names.
    pub(crate) fn scope(&self, scope: &str) -> Self {
        let own = self.0.iter().filter_map(|(name, values)| {
            let (prefix, local) = name.rsplit_once('.').unwrap_or(("", name));
            (prefix == scope).then(|| (local.into(), values.clone()))
        });
        Self(own.collect())
    }

    /// The same values under other names.
    pub(crate) fn renamed(self, rename: impl Fn(&str) -> String) -> Self {
        Self(
            self.0
                .into_iter()
                .map(|(name, values)| (rename(&name), values))
                .collect(),
        )
    }

    pub(crate) fn set(&mut self, name: &str, values: &[T]) {
        match self.0.iter_mut().find(|entry| entry.0 == name) {
            Some(entry) => entry.1 = values.to_vec(),
            None => self.0.push((name.into(), values.to_vec())),
        }
    }

    /// These parameters with one set, or added at the end.
    pub fn with(mut self, name: &str, values: &[T]) -> Self {
        self.set(name, values);
        self
    }

    /// These parameters, with `other`'s values where it has any.
    pub(crate) fn overridden(self, other: &Self) -> Self {
        other
            .iter()
            .fold(self, |all, (name, values)| all.with(name, values))
    }

    pub(crate) fn only(mut self, keep: impl Fn(&str) -> bool) -> Self {
        self.0.retain(|entry| keep(&entry.0));
        self
    }

    pub(crate) fn components(&self) -> impl Iterator<Item = T> + '_ {
        self.0.iter().flat_map(|entry| entry.1.iter().copied())
    }

    /// The same names, with `f(position among the components, component)`.
    pub(crate) fn map<U>(&self, f: impl Fn(usize, T) -> U) -> Parameters<U> {
        let mut positions = 0..;
        let mut convert = |values: &[T]| {
            values
                .iter()
                .zip(&mut positions)
                .map(|(&x, k)| f(k, x))
                .collect()
        };
        Parameters(
            self.0
                .iter()
                .map(|(name, values)| (name.clone(), convert(values)))
                .collect(),
        )
    }
}

impl Parameters {
    /// These values as dual numbers with the slopes of `tangent`.
    pub(crate) fn along(&self, tangent: &Self) -> Parameters<Dual> {
        let slopes: Vec<f64> = tangent.components().collect();
        self.map(|k, value| Dual::new(value, slopes[k]))
    }

    pub(crate) fn constant(&self) -> Parameters<Dual> {
        self.map(|_, value| value.into())
    }
}

#[derive(Serialize, Deserialize)]
#[serde(
    untagged,
    expecting = "a parameter is a number, a list such as [east, north], or rows such \
         as [[a, b], [c, d]]"
)]
enum Shaped {
    Number(f64),
    List(Vec<f64>),
    Matrix(Vec<Vec<f64>>),
    /// One component's parameters, as TOML's dotted keys give them.
    Scope(Parameters),
}

impl Serialize for Parameters {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(self.0.len()))?;
        for (name, values) in self.iter() {
            let is_square = values.len().isqrt().pow(2) == values.len();
            let shaped = match *values {
                _ if MATRICES.contains(&local_name(name)) && is_square => Shaped::Matrix(
                    values
                        .chunks(values.len().isqrt())
                        .map(<[f64]>::to_vec)
                        .collect(),
                ),
                [number] => Shaped::Number(number),
                _ => Shaped::List(values.to_vec()),
            };
            map.serialize_entry(name, &shaped)?;
        }
        map.end()
    }
}

impl<'de> Deserialize<'de> for Parameters {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        let entries = indexmap::IndexMap::<String, Shaped>::deserialize(deserializer)?;
        entries
            .into_iter()
            .try_fold(Self::default(), |all, (name, shaped)| {
                let values = match shaped {
                    Shaped::Number(number) => vec![number],
                    Shaped::List(values) => values,
                    Shaped::Matrix(rows) if rows.iter().all(|row| row.len() == rows.len()) => {
                        rows.concat()
                    }
                    Shaped::Matrix(_) => Vec::new(),
                    Shaped::Scope(own) => {
                        return Ok(all.overridden(&own.renamed(|local| scoped_name(&name, local))));
                    }
                };
                let problem = || {
                    serde::de::Error::custom(format!(
                        "{name} is an empty list, or a matrix that is not square"
                    ))
                };
                if values.is_empty() {
                    Err(problem())
                } else {
                    Ok(all.with(&name, &values))
                }
            })
    }
}
