//! Named parameter values, the same container for every family.

use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::linalg::{Dual, Linearised};

/// Parameters in a fixed order. Each is a number, a pair (east, north) or a 2 × 2 matrix by rows.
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
#[serde(untagged, expecting = "a parameter is a number, [east, north] or [[a, b], [c, d]]")]
enum Shaped {
    Number(f64),
    Pair([f64; 2]),
    Matrix([[f64; 2]; 2]),
}

impl Serialize for Parameters {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(self.0.len()))?;
        for (name, values) in self.iter() {
            let shaped = match *values {
                [a, b, c, d] => Shaped::Matrix([[a, b], [c, d]]),
                [a, b] => Shaped::Pair([a, b]),
                _ => Shaped::Number(values[0]),
            };
            map.serialize_entry(name, &shaped)?;
        }
        map.end()
    }
}

impl<'de> Deserialize<'de> for Parameters {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let entries = indexmap::IndexMap::<String, Shaped>::deserialize(deserializer)?;
        Ok(entries.iter().fold(Self::default(), |all, (name, shaped)| match shaped {
            Shaped::Number(x) => all.with(name, &[*x]),
            Shaped::Pair(pair) => all.with(name, pair),
            Shaped::Matrix(rows) => all.with(name, rows.as_flattened()),
        }))
    }
}
