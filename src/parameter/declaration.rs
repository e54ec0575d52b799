//! One parameter's declaration: a map from working values that are free of
//! units, and valid wherever they go.

use std::sync::Arc;

use faer::Mat;

use super::{Key, List, Pair, Parameters, Scalar, Start, local_name, scoped_name};
use crate::error::{Result, input, require};
use crate::linalg::{Dual, Real, dense};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Link {
    Log,
    /// A number between these limits.
    Logit(f64, f64),
    Plain,
    /// A positive definite 2 × 2 matrix of fixed determinant, by half the
    /// difference of its diagonal and its corner.
    Tensor,
    /// A 2 × 2 matrix with no trace, by its first three entries.
    Traceless,
    /// A correlation matrix of this size, by its Cholesky factor with each row
    /// divided by its last entry.
    Correlation(usize),
    /// A covariance matrix of this size, by its lower triangle.
    Symmetric(usize),
}

type Unit = Arc<dyn Fn(&Parameters<Dual>, usize) -> Result<Dual> + Send + Sync>;
type Tie = Box<dyn Fn(&Parameters<Dual>) -> Result<Vec<Dual>> + Send + Sync>;

/// What a parameter means to the sum that its component is in.
#[derive(Clone, Copy, Debug)]
enum Role {
    Shape,
    /// A standard deviation. The covariance is proportional to its square.
    Sd,
    /// It describes the flow, once it is divided by this other parameter if
    /// there is one.
    Flow(Option<Scalar>),
}

/// A parameter that a component or a likelihood declares, with its start and
/// its limits.
///
/// Its value is a link of its working values, times a unit that may depend on
/// the parameters before it.
///
/// ```
/// use driftfield::{Parameter, Scalar, Start};
///
/// fn parameters(start: &Start) -> Vec<Parameter> {
///     let limits = [2.0 * start.step, 1e3 * start.step];
///     vec![
///         Parameter::sd(Scalar("sd"), start.scales.sd),
///         Parameter::positive(Scalar("period"), 24.0 * start.step, limits),
///         Parameter::between(Scalar("damping"), 0.5, [0.0, 1.0]),
///     ]
/// }
/// ```
pub struct Parameter {
    pub(crate) name: String,
    link: Link,
    unit: Unit,
    /// Constant factors of the unit: one for all the components, or one for
    /// each.
    multiples: Vec<f64>,
    role: Role,
    pub(super) start: Vec<f64>,
    pub(super) limits: [f64; 2],
    /// A start that is only a hint is kept within these, clear of where the
    /// likelihood is flat.
    hint_limits: [f64; 2],
    /// It multiplies the standard deviation of every reading.
    pub(super) is_scale: bool,
    /// Its unit is the first standard deviation of the model.
    pub(super) follows_scale: bool,
    /// Its value, if the parameters before it give that.
    pub(super) tie: Option<Tie>,
    /// A positive definite measure of the working values' roughness.
    pub(crate) penalty: Option<Mat<f64>>,
}

/// Where entry (i, j) of a symmetric matrix lies in its lower triangle, by
/// rows.
fn packed(i: usize, j: usize) -> usize {
    i.max(j) * (i.max(j) + 1) / 2 + i.min(j)
}

impl Parameter {
    fn new(key: impl Key, link: Link, start: Vec<f64>, limits: [f64; 2]) -> Self {
        Self {
            name: key.name().into(),
            link,
            unit: Arc::new(|_, _| Ok(1.0.into())),
            multiples: vec![1.0],
            role: Role::Shape,
            start,
            limits,
            hint_limits: limits,
            is_scale: false,
            follows_scale: false,
            tie: None,
            penalty: None,
        }
    }

    /// A number within two positive limits, searched by its logarithm.
    pub fn positive(key: impl Key, start: f64, [low, high]: [f64; 2]) -> Self {
        Self::new(
            key,
            Link::Log,
            vec![start.max(low).min(high).ln()],
            [low.ln(), high.ln()],
        )
    }

    /// A standard deviation. The component's covariance must be proportional to
    /// its square, because the overall variance is then found in closed form.
    pub fn sd(key: impl Key, start: f64) -> Self {
        Self {
            role: Role::Sd,
            ..Self::positive(key, start, [1e-8 * start, 1e8 * start])
        }
    }

    /// A number between two limits, searched by its logit.
    pub fn between(key: impl Key, start: f64, [low, high]: [f64; 2]) -> Self {
        let logit = |share: f64| (share / (1.0 - share)).ln();
        let share = ((start - low) / (high - low)).clamp(0.01, 0.99);
        let parameter = Self::new(key, Link::Logit(low, high), vec![logit(share)], [-8.0, 8.0]);
        Self {
            hint_limits: [0.01, 0.99].map(logit),
            ..parameter
        }
    }

    /// A velocity, searched in ranges a step.
    pub fn velocity(key: Pair, start: &Start) -> Self {
        let working = start.scales.velocity.map(|v| v / start.unit_speed());
        Self::plain(key, &working, start.fastest())
            .times(&[start.unit_speed()])
            .of_flow(None)
    }

    /// A rate of turning, which is searched by the speed that it gives the
    /// region's edge.
    pub(crate) fn spin(key: Scalar, start: &Start) -> Self {
        let unit = 2.0 * start.unit_speed() / start.extent;
        Self::plain(key, &[start.scales.spin / unit], start.fastest())
            .times(&[unit])
            .of_flow(None)
    }

    /// Numbers of either sign, none larger than `largest`. They should be free
    /// of units, and of order one.
    pub fn plain(key: impl Key, start: &[f64], largest: f64) -> Self {
        Self::new(key, Link::Plain, start.to_vec(), [-largest, largest])
    }

    /// A spline's coefficients, which start at zero.
    pub(crate) fn smooth(key: List, penalty: Mat<f64>, largest: f64) -> Self {
        let plain = Self::plain(key, &vec![0.0; penalty.nrows()], largest);
        Self {
            penalty: Some(penalty),
            ..plain
        }
    }

    pub(crate) fn tensor(key: List, [xx, xy, _, yy]: [f64; 4]) -> Self {
        Self::new(key, Link::Tensor, vec![(xx - yy) / 2.0, xy], [-50.0, 50.0])
    }

    pub(crate) fn traceless(key: List, largest: f64) -> Self {
        Self::new(key, Link::Traceless, vec![0.0; 3], [-largest, largest])
    }

    /// A correlation matrix, which starts as the identity.
    pub(crate) fn correlation(key: List, size: usize) -> Self {
        Self::new(
            key,
            Link::Correlation(size),
            vec![0.0; size * (size - 1) / 2],
            [-100.0, 100.0],
        )
    }

    /// A covariance matrix, which starts as the identity. Its working values do
    /// not keep it positive definite.
    pub(crate) fn symmetric(key: List, size: usize) -> Self {
        let start = (0..size)
            .flat_map(|i| (0..=i).map(move |j| f64::from(i == j)))
            .collect();
        Self::new(key, Link::Symmetric(size), start, [-1e12, 1e12])
    }

    /// A list of such numbers, one for each variable.
    pub(crate) fn repeated(self, count: usize) -> Self {
        Self {
            start: self.start.repeat(count),
            ..self
        }
    }

    /// Measured in a constant unit: one for all the components, or one for
    /// each.
    pub(crate) fn times(self, multiples: &[f64]) -> Self {
        Self {
            multiples: multiples.to_vec(),
            ..self
        }
    }

    /// Measured in `unit(the parameters before this one, the component)`.
    pub(crate) fn in_units(
        self,
        unit: impl Fn(&Parameters<Dual>, usize) -> Result<Dual> + Send + Sync + 'static,
    ) -> Self {
        Self {
            unit: Arc::new(unit),
            ..self
        }
    }

    /// Marks it as part of the flow, in units of `per` if that is given.
    pub(crate) fn of_flow(self, per: Option<Scalar>) -> Self {
        let marked = Self {
            role: Role::Flow(per),
            ..self
        };
        match per {
            Some(per) => marked.in_units(move |at, _| at.read(per)),
            None => marked,
        }
    }

    /// The numbers in its value, unless it takes them from another parameter.
    pub(crate) fn size(&self) -> Option<usize> {
        let size = match self.link {
            Link::Log | Link::Logit(..) | Link::Plain => self.start.len(),
            Link::Tensor | Link::Traceless => 4,
            Link::Correlation(size) | Link::Symmetric(size) => size * size,
        };
        self.tie.is_none().then_some(size)
    }

    pub(crate) fn is_sd(&self) -> bool {
        matches!(self.role, Role::Sd)
    }

    /// The same parameter among those of other components.
    pub(crate) fn scoped(self, scope: &str) -> Self {
        if scope.is_empty() {
            return self;
        }
        let name = scoped_name(scope, &self.name);
        let local = self.unit.clone();
        let scope = scope.to_owned();
        Self {
            name,
            ..self.in_units(move |at, k| local(&at.scope(&scope), k))
        }
    }

    /// Makes a standard deviation the overall scale. One for each of several
    /// variables cannot be.
    pub(crate) fn make_scale(&mut self) {
        self.is_scale = self.start.len() == 1;
    }

    /// Makes a standard deviation a multiple of the model's first.
    pub(crate) fn relative_to(self, first: &Self) -> Self {
        if !self.is_sd() {
            return self;
        }
        let hint_limits = [0.02_f64.ln(), 20_f64.ln()];
        let ratio = |start: &f64| (start - first.start[0]).clamp(hint_limits[0], hint_limits[1]);
        let name = first.name.clone();
        let first_unit = first.unit.clone();
        let own_unit = self.unit.clone();
        let unit = move |at: &Parameters<Dual>, k: usize| {
            let values = at
                .get(&name)
                .ok_or_else(|| input!("the parameter `{name}` has no value"))?;
            let variable = k.min(values.len() - 1);
            Ok(own_unit(at, k)? * values[variable] / first_unit(at, variable)?)
        };
        Self {
            start: self.start.iter().map(ratio).collect(),
            limits: [1e-4_f64.ln(), 1e3_f64.ln()],
            hint_limits,
            follows_scale: true,
            ..self.in_units(unit)
        }
    }

    /// Makes a part of the flow in the scope `own` follow the same part in the
    /// scope `leader`.
    pub(crate) fn following(self, leader: &str, own: &str) -> Self {
        let Role::Flow(per) = self.role else {
            return self;
        };
        let key = scoped_name(leader, local_name(&self.name));
        let scopes = [leader, own].map(String::from);
        let tie = move |at: &Parameters<Dual>| {
            let values = at.get(&key).ok_or_else(|| {
                input!(
                    "fields that share a flow need the same kind of flow, and \
                     the first has no `{key}`"
                )
            })?;
            // γ_own / c_own = γ_leader / c_leader.
            let ratio = match per {
                Some(per) => at.scope(&scopes[1]).read(per)? / at.scope(&scopes[0]).read(per)?,
                None => 1.0.into(),
            };
            Ok(values.iter().map(|&value| value * ratio).collect())
        };
        Self {
            tie: Some(Box::new(tie)),
            start: Vec::new(),
            penalty: None,
            ..self
        }
    }

    fn unit(&self, before: &Parameters<Dual>, component: usize) -> Result<Dual> {
        Ok((self.unit)(before, component)?
            * self.multiples[component.min(self.multiples.len() - 1)])
    }

    /// The value at the working values w.
    pub(super) fn value(&self, before: &Parameters<Dual>, w: &[Dual]) -> Result<Vec<Dual>> {
        if let Some(tie) = &self.tie {
            return tie(before);
        }
        let plain = match self.link {
            Link::Log => w.iter().map(|w| w.exp()).collect(),
            Link::Logit(low, high) => w
                .iter()
                .map(|&w| low + (high - low) / (1.0 + (-w).exp()))
                .collect(),
            Link::Plain => w.to_vec(),
            Link::Tensor => {
                let middle = (1.0 + w[0] * w[0] + w[1] * w[1]).sqrt();
                vec![middle + w[0], w[1], w[1], middle - w[0]]
            }
            Link::Traceless => vec![w[0], w[1], w[2], -w[0]],
            Link::Correlation(size) => {
                let entry = |i: usize, k: usize| {
                    if k < i {
                        w[packed(i - 1, k)]
                    } else {
                        1.0.into()
                    }
                };
                let product = |i: usize, j: usize| {
                    (0..=i.min(j))
                        .map(|k| entry(i, k) * entry(j, k))
                        .sum::<Dual>()
                };
                let correlation = |(i, j)| product(i, j) / (product(i, i) * product(j, j)).sqrt();
                (0..size * size)
                    .map(|k| correlation((k / size, k % size)))
                    .collect()
            }
            Link::Symmetric(size) => (0..size * size)
                .map(|k| w[packed(k / size, k % size)])
                .collect(),
        };
        plain
            .into_iter()
            .enumerate()
            .map(|(k, x)| Ok(x * self.unit(before, k)?))
            .collect()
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
            Link::Plain if ["gamma", "velocity"].contains(&local_name(&self.name)) => {
                "a pair, [east, north]".into()
            }
            Link::Plain if local_name(&self.name) == "gamma_gradient" => {
                "a matrix by rows, [[a, b], [c, d]]".into()
            }
            Link::Plain => numbers,
            Link::Tensor => "symmetric and positive definite, [[a, b], [b, c]]".into(),
            Link::Traceless => "[[a, b], [c, -a]], in a flow with no divergence".into(),
            Link::Correlation(size) => {
                format!(
                    "a positive definite {size} x {size} matrix, symmetric \
                     with ones on its diagonal"
                )
            }
            Link::Symmetric(size) => {
                format!("a symmetric and positive definite {size} x {size} matrix")
            }
        }
    }

    /// Starts at a value from an earlier fit, or as near to it as a search can
    /// leave from.
    pub(super) fn start_near(&mut self, before: &Parameters, value: &[f64]) -> Result<()> {
        let limits = self.limits;
        self.start_at(before, value)?;
        self.limits = limits;
        self.start
            .iter_mut()
            .for_each(|w| *w = w.clamp(self.hint_limits[0], self.hint_limits[1]));
        Ok(())
    }

    /// Checks a value that the user gave, makes it the start, and returns it in
    /// full. One number serves for a list.
    pub(super) fn start_at(&mut self, before: &Parameters, value: &[f64]) -> Result<Vec<f64>> {
        let name = self.name.clone();
        let before = before.constant();
        let count = self.start.len();
        require!(
            value.iter().all(|x| x.is_finite()),
            "parameters.{name} must be finite"
        );
        let shared = matches!(self.link, Link::Log | Link::Logit(..))
            || value == [0.0] && self.link == Link::Plain;
        let value = if shared && value.len() == 1 {
            value.repeat(count)
        } else {
            value.to_vec()
        };
        let units: Vec<Dual> = (0..value.len())
            .map(|k| self.unit(&before, k))
            .collect::<Result<_>>()?;
        let scaled = || value.iter().zip(&units).map(|(x, unit)| x / unit.value);
        let factor = |size: usize| {
            let mut matrix = (value.len() == size * size)
                .then(|| Mat::from_fn(size, size, |i, j| value[i * size + j]))?;
            (matrix == matrix.transpose() && dense::cholesky(matrix.as_mut()).is_ok())
                .then_some(matrix)
        };
        let start: Option<Vec<f64>> = match (self.link, &value[..]) {
            (Link::Log | Link::Logit(..) | Link::Plain, _) if value.len() != count => None,
            (Link::Log, _) => scaled().map(|x| (x > 0.0).then(|| x.ln())).collect(),
            (Link::Logit(low, high), _) => scaled()
                .map(|x| {
                    (low..=high)
                        .contains(&x)
                        .then(|| ((x - low) / (high - x)).ln().clamp(-8.0, 8.0))
                })
                .collect(),
            (Link::Plain, _) => Some(scaled().collect()),
            (Link::Tensor, &[xx, xy, _, yy]) if factor(2).is_some() => {
                let size = (xx * yy - xy * xy).sqrt();
                self.multiples = vec![size];
                Some(vec![(xx - yy) / (2.0 * size), xy / size])
            }
            (Link::Traceless, &[a, _, _, d]) if a == -d => Some(scaled().take(3).collect()),
            (Link::Correlation(size), _) => factor(size)
                .filter(|_| {
                    value
                        .iter()
                        .step_by(size + 1)
                        .all(|x| (x - 1.0).abs() < 1e-12)
                })
                .map(|l| {
                    (0..size)
                        .flat_map(|i| (0..i).map(move |k| (i, k)))
                        .map(|(i, k)| l[(i, k)] / l[(i, i)])
                        .collect()
                }),
            (Link::Symmetric(size), _) => factor(size).map(|_| {
                scaled()
                    .enumerate()
                    .filter(|(k, _)| k % size <= k / size)
                    .map(|entry| entry.1)
                    .collect()
            }),
            _ => None,
        };
        self.start = start.ok_or_else(|| input!("parameters.{name} must be {}", self.demand()))?;
        self.start
            .iter()
            .for_each(|&w| self.limits = [self.limits[0].min(w), self.limits[1].max(w)]);
        Ok(value)
    }
}
