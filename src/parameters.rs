//! Named parameter values, the same container for every family.

use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::linalg::{Dual, Linearised};

/// The parameters that are square matrices.
const MATRICES: [&str; 5] =
    ["anisotropy", "gamma_gradient", "correlation", "regional_correlation", "error_covariance"];

/// Parameters in a fixed order. Each is a number, a list such as (east, north), or a square matrix by rows.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Parameters<T = f64>(Vec<(String, Vec<T>)>);

impl<T: Copy + Default> Parameters<T> {
    /// The components of one parameter.
    pub fn get(&self, name: &str) -> Option<&[T]> {
        self.iter().find(|entry| entry.0 == name).map(|entry| entry.1)
    }

    /// Every name with its components.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &[T])> {
        self.0.iter().map(|(name, values)| (name.as_str(), values.as_slice()))
    }

    /// A number, or zero where the model has no such parameter.
    pub(crate) fn number(&self, name: &str) -> T {
        self.get(name).map_or(T::default(), |values| values[0])
    }

    /// A variable's own number from a list, or the number that all variables share.
    pub(crate) fn of(&self, name: &str, variable: usize) -> T {
        self.get(name).map_or(T::default(), |values| values[variable.min(values.len() - 1)])
    }

    /// A pair, or zeros where the model has no such parameter.
    pub(crate) fn pair(&self, name: &str) -> [T; 2] {
        self.get(name).map_or([T::default(); 2], |values| [values[0], values[1]])
    }

    pub(crate) fn set(&mut self, name: &str, values: &[T]) {
        match self.0.iter_mut().find(|entry| entry.0 == name) {
            Some(entry) => entry.1 = values.to_vec(),
            None => self.0.push((name.into(), values.to_vec())),
        }
    }

    pub(crate) fn with(mut self, name: &str, values: &[T]) -> Self {
        self.set(name, values);
        self
    }

    /// These parameters, with `other`'s values where it has any.
    pub(crate) fn overridden(self, other: &Self) -> Self {
        other.iter().fold(self, |all, (name, values)| all.with(name, values))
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
        let mut convert = |values: &[T]| values.iter().zip(&mut positions).map(|(&x, k)| f(k, x)).collect();
        Parameters(self.0.iter().map(|(name, values)| (name.clone(), convert(values))).collect())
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

impl Linearised<Parameters> {
    /// Carries the value and the tangents through a function written for dual numbers.
    pub(crate) fn build<U: Send>(
        &self,
        build: impl Fn(&Parameters<Dual>, fn(Dual) -> f64) -> U + Sync,
    ) -> Linearised<U> {
        self.through(|value, tangent, part| build(&value.along(tangent), part))
    }
}

#[derive(Serialize, Deserialize)]
#[serde(
    untagged,
    expecting = "a parameter is a number, a list such as [east, north], or rows such as [[a, b], [c, d]]"
)]
enum Shaped {
    Number(f64),
    List(Vec<f64>),
    Matrix(Vec<Vec<f64>>),
}

impl Serialize for Parameters {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(self.0.len()))?;
        for (name, values) in self.iter() {
            let shaped = match *values {
                _ if MATRICES.contains(&name) => {
                    Shaped::Matrix(values.chunks(values.len().isqrt()).map(<[f64]>::to_vec).collect())
                }
                [number] => Shaped::Number(number),
                _ => Shaped::List(values.to_vec()),
            };
            map.serialize_entry(name, &shaped)?;
        }
        map.end()
    }
}

impl<'de> Deserialize<'de> for Parameters {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let entries = indexmap::IndexMap::<String, Shaped>::deserialize(deserializer)?;
        entries.into_iter().try_fold(Self::default(), |all, (name, shaped)| {
            let values = match shaped {
                Shaped::Number(number) => vec![number],
                Shaped::List(values) => values,
                Shaped::Matrix(rows) if rows.iter().all(|row| row.len() == rows.len()) => rows.concat(),
                Shaped::Matrix(_) => Vec::new(),
            };
            let problem = || {
                serde::de::Error::custom(format!("{name} is an empty list, or a matrix that is not square"))
            };
            if values.is_empty() { Err(problem()) } else { Ok(all.with(&name, &values)) }
        })
    }
}
