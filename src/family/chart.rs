//! Working coordinates for the parameters: free of units, and close to independent in the likelihood.

use crate::error::{Result, input, require};
use crate::linalg::{Dual, Linearised};
use crate::parameters::Parameters;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Link {
    Log,
    /// A number between these limits.
    Logit(f64, f64),
    Pair,
    /// A positive definite matrix of fixed determinant, by half the difference of its diagonal and its corner.
    Tensor,
}

type Unit = Box<dyn Fn(&Parameters<Dual>) -> Dual + Send + Sync>;

/// One parameter as a unit, which may depend on the parameters before it, times a link of its working values.
pub struct Coordinate {
    pub name: &'static str,
    link: Link,
    unit: Unit,
    start: Vec<f64>,
    limits: [f64; 2],
    /// It multiplies the standard deviation of the whole field.
    is_scale: bool,
    /// Its unit is the field's standard deviation.
    follows_scale: bool,
}

impl Coordinate {
    fn new(name: &'static str, link: Link, start: Vec<f64>, limits: [f64; 2]) -> Self {
        Self {
            name,
            link,
            unit: Box::new(|_| 1.0.into()),
            start,
            limits,
            is_scale: false,
            follows_scale: false,
        }
    }

    /// A positive number, with its start and its limits as multiples of the unit.
    pub fn positive(name: &'static str, start: f64, limits: [f64; 2]) -> Self {
        Self::new(name, Link::Log, vec![start.clamp(limits[0], limits[1]).ln()], limits.map(f64::ln))
    }

    /// The field's standard deviation, or a multiple of it.
    pub fn scale(name: &'static str, start: f64) -> Self {
        Self { is_scale: true, ..Self::positive(name, start, [1e-8 * start, 1e8 * start]) }
    }

    /// A standard deviation, started at this multiple of the field's.
    pub fn ratio(name: &'static str, start: f64) -> Self {
        Self { follows_scale: true, ..Self::positive(name, start.clamp(0.02, 20.0), [1e-4, 1e3]) }
    }

    pub fn between(name: &'static str, start: f64, [low, high]: [f64; 2]) -> Self {
        let share = ((start - low) / (high - low)).clamp(0.01, 0.99);
        Self::new(name, Link::Logit(low, high), vec![(share / (1.0 - share)).ln()], [-8.0, 8.0])
    }

    pub fn pair(name: &'static str, start: [f64; 2], largest: f64) -> Self {
        Self::new(name, Link::Pair, start.to_vec(), [-largest, largest])
    }

    pub fn tensor(name: &'static str, [xx, xy, _, yy]: [f64; 4]) -> Self {
        Self::new(name, Link::Tensor, vec![(xx - yy) / 2.0, xy], [-50.0, 50.0])
    }

    pub fn in_units(self, unit: impl Fn(&Parameters<Dual>) -> Dual + Send + Sync + 'static) -> Self {
        Self { unit: Box::new(unit), ..self }
    }

    fn value(&self, before: &Parameters<Dual>, w: &[Dual]) -> Vec<Dual> {
        let plain = match self.link {
            Link::Log => vec![w[0].exp()],
            Link::Logit(low, high) => vec![low + (high - low) / (1.0 + (-w[0]).exp())],
            Link::Pair => w.to_vec(),
            Link::Tensor => {
                let middle = (1.0 + w[0] * w[0] + w[1] * w[1]).sqrt();
                vec![middle + w[0], w[1], w[1], middle - w[0]]
            }
        };
        let unit = (self.unit)(before);
        plain.into_iter().map(|x| x * unit).collect()
    }

    /// Checks a value that the user gave, and makes it the start.
    fn start_at(&mut self, before: &Parameters, value: &[f64]) -> Result<()> {
        let (name, unit) = (self.name, (self.unit)(&before.constant()).value);
        require!(value.iter().all(|x| x.is_finite()), "parameters.{name} must be finite");
        self.start = match (self.link, value) {
            (Link::Log, &[x]) if x > 0.0 => vec![(x / unit).ln()],
            (Link::Logit(low, high), &[x]) if (low..=high).contains(&x) => {
                vec![((x - low) / (high - x)).ln().clamp(-8.0, 8.0)]
            }
            (Link::Pair, &[x, y]) => vec![x / unit, y / unit],
            (Link::Tensor, &[xx, xy, yx, yy]) if xy == yx && xx > 0.0 && xx * yy > xy * xy => {
                let size = (xx * yy - xy * xy).sqrt();
                self.unit = Box::new(move |_| size.into());
                vec![(xx - yy) / (2.0 * size), xy / size]
            }
            (Link::Log, _) => return Err(input!("parameters.{name} must be one number above zero")),
            (Link::Logit(low, high), _) => {
                return Err(input!("parameters.{name} must be one number from {low} to {high}"));
            }
            (Link::Pair, _) => return Err(input!("parameters.{name} must be a pair, [east, north]")),
            (Link::Tensor, _) => {
                return Err(input!(
                    "parameters.{name} must be symmetric and positive definite, [[a, b], [b, c]]"
                ));
            }
        };
        self.start.iter().for_each(|&w| self.limits = [self.limits[0].min(w), self.limits[1].max(w)]);
        Ok(())
    }
}

/// The map from the working values of the free parameters to all the parameters.
pub struct Chart {
    coordinates: Vec<Coordinate>,
    /// The start, which is also the value of each parameter that is not free.
    pub start: Parameters,
    free: Vec<bool>,
}

impl Chart {
    /// `given` replaces the coordinates' own starts.
    pub fn new(
        mut coordinates: Vec<Coordinate>,
        given: &Parameters,
        is_fixed: impl Fn(&str) -> bool,
    ) -> Result<Self> {
        let names: Vec<&str> = coordinates.iter().map(|coordinate| coordinate.name).collect();
        if let Some((name, _)) = given.iter().find(|entry| !names.contains(&entry.0)) {
            return Err(input!(
                "parameters.{name} is not a parameter of this model, which has {}",
                names.join(", ")
            ));
        }
        let mut start = Parameters::default();
        for coordinate in &mut coordinates {
            let value = match given.get(coordinate.name) {
                Some(value) => coordinate.start_at(&start, value).map(|()| value.to_vec())?,
                None => {
                    let working: Vec<Dual> = coordinate.start.iter().map(|&w| w.into()).collect();
                    coordinate.value(&start.constant(), &working).iter().map(|x| x.value).collect()
                }
            };
            start.set(coordinate.name, &value);
        }
        let free = coordinates.iter().map(|coordinate| !is_fixed(coordinate.name)).collect();
        Ok(Self { coordinates, start, free })
    }

    /// The coordinate that each working value belongs to, with its start.
    fn axes(&self) -> impl Iterator<Item = (&Coordinate, f64)> {
        let free = self.coordinates.iter().zip(&self.free).filter(|pair| *pair.1).map(|pair| pair.0);
        free.flat_map(|coordinate| coordinate.start.iter().map(move |&w| (coordinate, w)))
    }

    pub fn origin(&self) -> Vec<f64> {
        self.axes().map(|axis| axis.1).collect()
    }

    pub fn limits(&self) -> Vec<[f64; 2]> {
        self.axes().map(|axis| axis.0.limits).collect()
    }

    /// The parameter that each working value moves.
    pub fn names(&self) -> Vec<&'static str> {
        self.axes().map(|axis| axis.0.name).collect()
    }

    /// The working value that scales the whole covariance and nothing else, if there is one.
    pub fn scale(&self) -> Option<usize> {
        let all_follow = self
            .coordinates
            .iter()
            .zip(&self.free)
            .all(|(coordinate, &free)| free || !coordinate.follows_scale);
        self.axes().position(|axis| axis.0.is_scale).filter(|_| all_follow)
    }

    /// The parameters at these working values, with a tangent for each.
    pub fn at(&self, working: &[f64]) -> Linearised<Parameters> {
        let along = |direction: usize| {
            let mut duals = working.iter().enumerate().map(|(k, &w)| Dual::new(w, f64::from(k == direction)));
            let mut parameters = self.start.constant();
            for (coordinate, _) in self.coordinates.iter().zip(&self.free).filter(|pair| *pair.1) {
                let own: Vec<Dual> = duals.by_ref().take(coordinate.start.len()).collect();
                parameters.set(coordinate.name, &coordinate.value(&parameters, &own));
            }
            parameters
        };
        Linearised {
            value: along(0).map(|_, x| x.value),
            tangents: (0..working.len()).map(|k| along(k).map(|_, x| x.slope)).collect(),
        }
    }
}
