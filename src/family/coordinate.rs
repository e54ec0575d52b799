//! Working coordinates for one parameter: free of units, and valid wherever they go.

use faer::Mat;

use crate::error::{Result, input, require};
use crate::linalg::{Dual, Real, dense};
use crate::parameters::Parameters;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Link {
    Log,
    /// A number between these limits.
    Logit(f64, f64),
    Plain,
    /// A positive definite 2 × 2 matrix of fixed determinant, by half the difference of its diagonal and its corner.
    Tensor,
    /// A 2 × 2 matrix with no trace, by its first three entries.
    Traceless,
    /// A correlation matrix of this size, by its Cholesky factor with each row divided by its last entry.
    Correlation(usize),
    /// A covariance matrix of this size, by its lower triangle.
    Symmetric(usize),
}

type Unit = Box<dyn Fn(&Parameters<Dual>, usize) -> Dual + Send + Sync>;

/// One parameter as a unit, which may depend on the parameters before it, times a link of its working values.
pub struct Coordinate {
    pub name: &'static str,
    link: Link,
    unit: Unit,
    pub(super) start: Vec<f64>,
    pub(super) limits: [f64; 2],
    /// It multiplies the standard deviation of the whole field.
    pub(super) is_scale: bool,
    /// Its unit is the field's standard deviation.
    pub(super) follows_scale: bool,
    /// A positive definite measure of the working values' roughness.
    pub penalty: Option<Mat<f64>>,
}

/// Where entry (i, j) of a symmetric matrix lies in its lower triangle, by rows.
fn packed(i: usize, j: usize) -> usize {
    i.max(j) * (i.max(j) + 1) / 2 + i.min(j)
}

impl Coordinate {
    fn new(name: &'static str, link: Link, start: Vec<f64>, limits: [f64; 2]) -> Self {
        let unit = Box::new(|_: &_, _| 1.0.into());
        Self { name, link, unit, start, limits, is_scale: false, follows_scale: false, penalty: None }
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

    /// Numbers of either sign.
    pub fn plain(name: &'static str, start: &[f64], largest: f64) -> Self {
        Self::new(name, Link::Plain, start.to_vec(), [-largest, largest])
    }

    /// A spline's coefficients, which start at zero.
    pub fn smooth(name: &'static str, penalty: Mat<f64>, largest: f64) -> Self {
        let plain = Self::plain(name, &vec![0.0; penalty.nrows()], largest);
        Self { penalty: Some(penalty), ..plain }
    }

    pub fn tensor(name: &'static str, [xx, xy, _, yy]: [f64; 4]) -> Self {
        Self::new(name, Link::Tensor, vec![(xx - yy) / 2.0, xy], [-50.0, 50.0])
    }

    pub fn traceless(name: &'static str, largest: f64) -> Self {
        Self::new(name, Link::Traceless, vec![0.0; 3], [-largest, largest])
    }

    /// A correlation matrix, which starts as the identity.
    pub fn correlation(name: &'static str, size: usize) -> Self {
        Self::new(name, Link::Correlation(size), vec![0.0; size * (size - 1) / 2], [-100.0, 100.0])
    }

    /// A covariance matrix, which starts as the identity. Its working values do not keep it positive definite.
    pub fn symmetric(name: &'static str, size: usize) -> Self {
        let start = (0..size).flat_map(|i| (0..=i).map(move |j| f64::from(i == j))).collect();
        Self::new(name, Link::Symmetric(size), start, [-1e12, 1e12])
    }

    /// A list of such numbers, one for each variable.
    pub fn repeated(self, count: usize) -> Self {
        Self { start: self.start.repeat(count), is_scale: self.is_scale && count == 1, ..self }
    }

    /// `unit(the parameters before this one, the component)`.
    pub fn in_units(self, unit: impl Fn(&Parameters<Dual>, usize) -> Dual + Send + Sync + 'static) -> Self {
        Self { unit: Box::new(unit), ..self }
    }

    pub(super) fn value(&self, before: &Parameters<Dual>, w: &[Dual]) -> Vec<Dual> {
        let plain = match self.link {
            Link::Log => w.iter().map(|w| w.exp()).collect(),
            Link::Logit(low, high) => w.iter().map(|&w| low + (high - low) / (1.0 + (-w).exp())).collect(),
            Link::Plain => w.to_vec(),
            Link::Tensor => {
                let middle = (1.0 + w[0] * w[0] + w[1] * w[1]).sqrt();
                vec![middle + w[0], w[1], w[1], middle - w[0]]
            }
            Link::Traceless => vec![w[0], w[1], w[2], -w[0]],
            Link::Correlation(size) => {
                let entry = |i: usize, k: usize| if k < i { w[packed(i - 1, k)] } else { 1.0.into() };
                let product =
                    |i: usize, j: usize| (0..=i.min(j)).map(|k| entry(i, k) * entry(j, k)).sum::<Dual>();
                let correlation = |(i, j)| product(i, j) / (product(i, i) * product(j, j)).sqrt();
                (0..size * size).map(|k| correlation((k / size, k % size))).collect()
            }
            Link::Symmetric(size) => (0..size * size).map(|k| w[packed(k / size, k % size)]).collect(),
        };
        plain.into_iter().enumerate().map(|(k, x)| x * (self.unit)(before, k)).collect()
    }

    /// What a value must be, in words.
    fn demand(&self) -> String {
        let numbers = match self.start.len() {
            1 => "one number".into(),
            count => format!("a list of {count} numbers"),
        };
        match self.link {
            Link::Log => format!("{numbers} above zero"),
            Link::Logit(low, high) => format!("{numbers} from {low} to {high}"),
            Link::Plain if ["gamma", "velocity"].contains(&self.name) => "a pair, [east, north]".into(),
            Link::Plain if self.name == "gamma_gradient" => "a matrix by rows, [[a, b], [c, d]]".into(),
            Link::Plain => numbers,
            Link::Tensor => "symmetric and positive definite, [[a, b], [b, c]]".into(),
            Link::Traceless => "[[a, b], [c, -a]], in a flow with no divergence".into(),
            Link::Correlation(size) => {
                format!("a positive definite {size} x {size} matrix, symmetric with ones on its diagonal")
            }
            Link::Symmetric(size) => format!("a symmetric and positive definite {size} x {size} matrix"),
        }
    }

    /// Checks a value that the user gave, makes it the start, and returns it in full. One number serves for a list.
    pub(super) fn start_at(&mut self, before: &Parameters, value: &[f64]) -> Result<Vec<f64>> {
        let (name, before, count) = (self.name, before.constant(), self.start.len());
        require!(value.iter().all(|x| x.is_finite()), "parameters.{name} must be finite");
        let shared =
            matches!(self.link, Link::Log | Link::Logit(..)) || value == [0.0] && self.link == Link::Plain;
        let value = if shared && value.len() == 1 { value.repeat(count) } else { value.to_vec() };
        let scaled = || value.iter().enumerate().map(|(k, x)| x / (self.unit)(&before, k).value);
        let factor = |size: usize| {
            let mut matrix =
                (value.len() == size * size).then(|| Mat::from_fn(size, size, |i, j| value[i * size + j]))?;
            (matrix == matrix.transpose() && dense::cholesky(matrix.as_mut()).is_ok()).then_some(matrix)
        };
        let start: Option<Vec<f64>> = match (self.link, &value[..]) {
            (Link::Log | Link::Logit(..) | Link::Plain, _) if value.len() != count => None,
            (Link::Log, _) => scaled().map(|x| (x > 0.0).then(|| x.ln())).collect(),
            (Link::Logit(low, high), _) => scaled()
                .map(|x| (low..=high).contains(&x).then(|| ((x - low) / (high - x)).ln().clamp(-8.0, 8.0)))
                .collect(),
            (Link::Plain, _) => Some(scaled().collect()),
            (Link::Tensor, &[xx, xy, _, yy]) if factor(2).is_some() => {
                let size = (xx * yy - xy * xy).sqrt();
                self.unit = Box::new(move |_, _| size.into());
                Some(vec![(xx - yy) / (2.0 * size), xy / size])
            }
            (Link::Traceless, &[a, _, _, d]) if a == -d => Some(scaled().take(3).collect()),
            (Link::Correlation(size), _) => factor(size)
                .filter(|_| value.iter().step_by(size + 1).all(|x| (x - 1.0).abs() < 1e-12))
                .map(|l| {
                    (0..size)
                        .flat_map(|i| (0..i).map(move |k| (i, k)))
                        .map(|(i, k)| l[(i, k)] / l[(i, i)])
                        .collect()
                }),
            (Link::Symmetric(size), _) => factor(size).map(|_| {
                scaled().enumerate().filter(|(k, _)| k % size <= k / size).map(|entry| entry.1).collect()
            }),
            _ => None,
        };
        self.start = start.ok_or_else(|| input!("parameters.{name} must be {}", self.demand()))?;
        self.start.iter().for_each(|&w| self.limits = [self.limits[0].min(w), self.limits[1].max(w)]);
        Ok(value)
    }
}
