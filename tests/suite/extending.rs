//! The four traits, implemented outside the crate.

use driftfield::faer::prelude::*;
use driftfield::sprs::CsMat;
use driftfield::*;

use super::{Folder, TRUTH, assert_relative, config, data, sample};

const SD: Scalar = Scalar("sd");
const DECAY: Scalar = Scalar("decay");

/// An AR(1) process that every place shares, in either form or only as a
/// covariance.
#[derive(Debug)]
struct Regional {
    has_chain: bool,
}

impl Component for Regional {
    fn name(&self) -> &str {
        "region"
    }

    fn parameters(&self, start: &Start) -> Vec<Parameter> {
        vec![
            Parameter::sd(SD, start.scales.sd),
            Parameter::positive(
                DECAY,
                2.0 * start.step,
                [0.1 * start.step, 100.0 * start.step],
            ),
        ]
    }

    fn covariance(&self, at: &Parameters<Dual>) -> Result<Covariance<'_>> {
        let variance = at.read(SD)?.powi(2);
        let decay = at.read(DECAY)?;
        Ok(Covariance::new(move |lag| {
            vec![Part::uniform(variance * (-lag.time / decay).exp())]
        }))
    }

    fn state_space(&self, sampling: &Sampling) -> Result<Option<StateSpace>> {
        let sites = sampling.sites().len();
        let ones = CsMat::new(
            (sites, 1),
            (0..=sites).collect(),
            vec![0; sites],
            vec![1.0; sites],
        );
        let dt = sampling.step() / sampling.substeps() as f64;
        let transition = move |at: &Parameters<Dual>| {
            let sd = at.read(SD)?;
            let rho = (-dt / at.read(DECAY)?).exp();
            Ok(Transition::new(
                CsMat::new((1, 1), vec![0, 1], vec![0], vec![rho]),
                vec![sd],
                vec![sd * (1.0 - rho * rho).sqrt()],
            ))
        };
        self.has_chain
            .then(|| StateSpace::linear(sampling, ones, transition))
            .transpose()
    }
}

/// The field of `TRUTH`, with its parameters held.
fn known(settings: &str) -> Formula {
    config(&format!("{TRUTH} {settings}"))
        .fix(["all"])
        .formula()
        .unwrap()
}

fn with_region(formula: Formula, has_chain: bool) -> Formula {
    formula
        .plus(Regional { has_chain })
        .fix("region.sd", &[0.7])
        .fix("region.decay", &[3.0])
}

fn components(parameters: &Parameters) -> Vec<f64> {
    parameters
        .iter()
        .flat_map(|entry| entry.1.to_vec())
        .collect()
}

#[test]
fn a_configuration_and_a_formula_make_the_same_model() {
    let data = data(&sample(12, 30, 1));
    let keys = config(
        "model.family=continuum model.alpha=1 model.alpha_s=1 model.fields=2 \
         model.shared_flow=true model.station_noise=ar1 \
         mean.terms=intercept,time",
    );
    let field = Field::drifting().orders(1, 1.0);
    let formula = Formula::new()
        .mean([Mean::Intercept, Mean::Time])
        .field(field.clone())
        .field(field.sharing_flow())
        .plus(StationNoise::ar1())
        .on(Plane::continuum());
    let [by_keys, typed] =
        [fit(&data, &keys), formula.fit(&data)].map(|model| model.unwrap().report().clone());
    assert_eq!(typed.model, by_keys.model);
    assert_relative("loglik", &[typed.loglik], &[by_keys.loglik], 1e-9);
}

#[test]
fn a_component_has_one_likelihood_as_a_chain_and_as_a_covariance() {
    let data = data(&sample(8, 10, 2));
    // The field is too faint to matter, so the mesh's error does not either.
    let faint = |settings: &str| {
        with_region(known(&format!("parameters.tau=1e-6 {settings}")), true)
            .loglik(&data, true)
            .unwrap()
    };
    let by_covariance = faint("model.family=continuum");
    for engine in ["cholesky", "sequential"] {
        let by_chain = faint(&format!(
            "mesh.grid={{x=[0,12],y=[0,12],nodes=[4,4]}} model.substeps=3 \
             solver.engine={engine}"
        ));
        assert_relative(engine, &[by_chain.loglik], &[by_covariance.loglik], 1e-8);
        for name in ["region.sd", "region.decay", "noise_sd"] {
            let [found, expected] = [&by_chain, &by_covariance]
                .map(|report| report.gradient.as_ref().unwrap().get(name).unwrap());
            assert_relative(name, found, expected, 1e-6);
        }
    }
    let error = with_region(known("mesh.nodes=100"), false)
        .fit(&data)
        .unwrap_err();
    assert!(
        error.is_input() && error.to_string().contains("`region` has no sparse form"),
        "{error}"
    );
}

#[test]
fn a_component_is_fitted_saved_and_forecast() {
    let mut columns = sample(15, 80, 3);
    let mut simulation = Simulation::default();
    simulation.targets = Targets::At(data(&columns));
    simulation.conditional = false;
    simulation.noisy = true;
    let truth = with_region(known(""), false).fit(&data(&columns)).unwrap();
    truth
        .simulate(&simulation, |member| {
            member.numbers("value").map(|values| columns[3] = values)
        })
        .unwrap();

    let formula = Formula::new()
        .field(Field::drifting().orders(1, 2.0))
        .plus(Regional { has_chain: false });
    let model = formula.fit(&data(&columns)).unwrap();
    for (name, truth) in [("region.sd", 0.7), ("region.decay", 3.0), ("kappa", 0.5)] {
        let [found, error] = [&model.report().parameters, &model.report().standard_errors]
            .map(|all| all.get(name).unwrap()[0]);
        assert!(
            (found - truth).abs() < 3.5 * error,
            "{name}: {found} ± {error}"
        );
    }
    let folder = Folder::new();
    model.save(folder.path("model.json")).unwrap();
    folder.refuses(
        "forecast model.json --steps 1 --out next.csv",
        &["model.json", "`region`", "load_with"],
    );
    let [before, after] = [
        model,
        Model::load_with(folder.path("model.json"), &formula).unwrap(),
    ]
    .map(|model| {
        model
            .forecast(2, &Targets::Stations)
            .unwrap()
            .numbers("mean")
            .unwrap()
    });
    assert_relative("forecast", &after, &before, 1e-12);
}

/// It reads a parameter that it never declared.
#[derive(Debug)]
struct Forgetful;

impl Component for Forgetful {
    fn name(&self) -> &str {
        "forgetful"
    }

    fn parameters(&self, _: &Start) -> Vec<Parameter> {
        Vec::new()
    }

    fn covariance(&self, at: &Parameters<Dual>) -> Result<Covariance<'_>> {
        let sd = at.read(SD)?;
        Ok(Covariance::new(move |_| vec![Part::uniform(sd * sd)]))
    }
}

#[test]
fn a_parameter_that_is_missing_is_an_error_and_not_zero() {
    let error = known("")
        .plus(Forgetful)
        .fit(&data(&sample(8, 10, 2)))
        .unwrap_err();
    assert!(
        error
            .to_string()
            .contains("the parameter `sd` has no value"),
        "{error}"
    );
}

/// Noise that is given by its precision. With `heavy` tails it is Cauchy's.
#[derive(Debug)]
struct ByPrecision {
    heavy: bool,
}

const PRECISION: Scalar = Scalar("precision");

impl Likelihood for ByPrecision {
    fn name(&self) -> &str {
        "by-precision"
    }

    fn parameters(&self, start: &Start, _: usize) -> Vec<Parameter> {
        let guess = start.scales.sd.powi(-2);
        vec![Parameter::positive(
            PRECISION,
            guess,
            [1e-4 * guess, 1e4 * guess],
        )]
    }

    fn log_density(
        &self,
        at: &Parameters<Dual>,
        _: usize,
        reading: f64,
        latent: f64,
    ) -> Result<[Dual; 3]> {
        let precision = at.read(PRECISION)?;
        let error = reading - latent;
        let weight = if self.heavy {
            precision / (1.0 + precision * error * error)
        } else {
            precision
        };
        Ok([
            0.5 * ((precision / std::f64::consts::TAU).ln() - precision * error * error),
            weight * error,
            -weight,
        ])
    }

    fn moments(&self, at: &Parameters, _: usize, [mean, variance]: [f64; 2]) -> Result<[f64; 2]> {
        Ok([mean, variance + at.read(PRECISION)?.recip()])
    }

    fn draw(
        &self,
        at: &Parameters,
        _: usize,
        latent: &mut [f64],
        random: &mut Random,
    ) -> Result<()> {
        let sd = at.read(PRECISION)?.sqrt().recip();
        latent
            .iter_mut()
            .for_each(|value| *value += sd * random.normal());
        Ok(())
    }
}

#[test]
fn a_likelihood_gives_the_rows_their_weights() {
    let data = data(&sample(15, 30, 4));
    let formula = Formula::new()
        .field(Field::drifting().orders(1, 2.0))
        .on(Plane::continuum());
    let usual = formula.fit(&data).unwrap();
    let own = formula
        .clone()
        .likelihood(ByPrecision { heavy: false })
        .fit(&data)
        .unwrap();
    assert_relative(
        "loglik",
        &[own.report().loglik],
        &[usual.report().loglik],
        1e-5,
    );
    let [own, usual] = [own, usual].map(|model| {
        model
            .forecast(1, &Targets::Stations)
            .unwrap()
            .numbers("sd_obs")
            .unwrap()
    });
    assert_relative("sd_obs", &own, &usual, 1e-2);
    let error = formula
        .likelihood(ByPrecision { heavy: true })
        .fit(&data)
        .unwrap_err();
    assert!(
        error.to_string().contains("`by-precision` is not Gaussian"),
        "{error}"
    );
}

/// The square from 0 to 12, in two triangles.
#[derive(Debug)]
struct Square;

impl Domain for Square {
    fn name(&self) -> &str {
        "square"
    }

    fn mesh(&self, _: &MeshRequest) -> Result<Mesh> {
        Mesh::new(
            vec![[0.0, 0.0], [12.0, 0.0], [0.0, 12.0], [12.0, 12.0]],
            vec![[0, 1, 3], [0, 3, 2]],
        )
    }
}

#[test]
fn a_domain_gives_the_mesh() {
    let data = data(&sample(8, 10, 5));
    let [own, grid] = [
        known("").on(Square),
        known("").on(Plane::grid([0.0, 12.0], [0.0, 12.0], [2, 2])),
    ]
    .map(|formula| formula.loglik(&data, false).unwrap());
    assert_eq!(own.model["nodes"], 4);
    assert_relative("loglik", &[own.loglik], &[grid.loglik], 1e-12);
}

/// Inverts the covariance of one run outright, and claims to take no time.
#[derive(Debug)]
struct Outright;

struct Inverse {
    sum: Sum,
    rows: Vec<(usize, Site)>,
    targets: Vec<(usize, Site)>,
    kernel: Kernel,
    precision: Mat<f64>,
    /// ∂C along each tangent.
    slopes: Vec<Mat<f64>>,
}

impl Inverse {
    fn new(job: &Job) -> Box<Self> {
        let sum = job.stationary().unwrap().clone();
        Box::new(Self {
            sum,
            rows: job.rows(),
            targets: job.targets(),
            kernel: Kernel::default(),
            precision: Mat::new(),
            slopes: Vec::new(),
        })
    }

    fn cross(&self) -> Mat<f64> {
        Mat::from_fn(self.targets.len(), self.rows.len(), |i, j| {
            self.kernel.between(&self.targets[i], &self.rows[j])
        })
    }
}

impl Solver for Outright {
    fn name(&self) -> &'static str {
        "outright"
    }

    fn offer(&self, job: &Job) -> Result<Option<Offer>> {
        Ok(job
            .stationary()
            .filter(|_| job.runs().len() == 1)
            .map(|_| Offer::exact("an inverse", 0.0, 0.0)))
    }

    fn marginal(&self, job: &Job) -> Result<Box<dyn Marginal>> {
        Ok(Inverse::new(job))
    }

    fn posterior(&self, job: &Job) -> Result<Box<dyn Posterior>> {
        Ok(Inverse::new(job))
    }
}

impl Workspace for Inverse {}

impl Marginal for Inverse {
    fn evaluate(
        &mut self,
        at: &Linearised<Parameters>,
        weights: &Weights,
        x: MatRef<'_, f64>,
    ) -> Result<(f64, Mat<f64>)> {
        let n = self.rows.len();
        self.kernel = self.sum.kernel(at, 20)?;
        let entry = |i: usize, j: usize| {
            self.kernel.between(&self.rows[i], &self.rows[j])
                + f64::from(i == j) / weights.weight(i)
        };
        let factors = Mat::from_fn(n, n, entry).partial_piv_lu();
        self.precision = factors.solve(Mat::<f64>::identity(n, n));
        let slope = |k: usize, i: usize, j: usize| {
            self.kernel.slopes_between(&self.rows[i], &self.rows[j])[k]
                + f64::from(i == j) * weights.slope(i, k)
        };
        self.slopes = (0..at.tangents.len())
            .map(|k| Mat::from_fn(n, n, |i, j| slope(k, i, j)))
            .collect();
        Ok((
            (0..n).map(|i| factors.U()[(i, i)].abs().ln()).sum(),
            &self.precision * x,
        ))
    }

    fn gradient(&mut self, residuals: MatRef<'_, f64>) -> Result<Vec<f64>> {
        let alpha = &self.precision * residuals;
        let excess = &alpha * alpha.transpose() - &self.precision;
        Ok(self
            .slopes
            .iter()
            .map(|slope| 0.5 * (&excess * slope).diagonal().column_vector().sum())
            .collect())
    }

    fn information(&self, _: MatRef<'_, f64>) -> Result<Mat<f64>> {
        let products: Vec<Mat<f64>> = self
            .slopes
            .iter()
            .map(|slope| &self.precision * slope)
            .collect();
        Ok(Mat::from_fn(products.len(), products.len(), |k, l| {
            0.5 * (&products[k] * &products[l])
                .diagonal()
                .column_vector()
                .sum()
        }))
    }
}

impl Posterior for Inverse {
    fn condition(&mut self, at: &Parameters, weights: &Weights) -> Result<()> {
        self.evaluate(
            &Linearised::constant(at.clone()),
            weights,
            Mat::zeros(self.rows.len(), 0).as_ref(),
        )
        .map(drop)
    }

    fn means(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        Ok(self.cross() * &self.precision * x)
    }

    fn variances(&mut self) -> Result<Vec<f64>> {
        let explained = self.cross() * &self.precision * self.cross().transpose();
        Ok(self
            .targets
            .iter()
            .zip(0..)
            .map(|(target, k)| self.kernel.between(target, target) - explained[(k, k)])
            .collect())
    }
}

#[test]
fn the_cheapest_solver_takes_the_job() {
    let data = data(&sample(6, 8, 6));
    let usual = known("model.family=continuum");
    let formulas = [usual.clone().solver(Outright), usual];
    let [own, usual] = formulas
        .each_ref()
        .map(|formula| formula.loglik(&data, true).unwrap());
    assert_eq!(
        (own.engine.as_str(), own.method.as_str()),
        ("outright", "an inverse")
    );
    assert_relative(
        "gradient",
        &components(&own.gradient.unwrap()),
        &components(&usual.gradient.unwrap()),
        1e-7,
    );
    let [own, usual] = formulas.map(|formula| {
        formula
            .fit(&data)
            .unwrap()
            .forecast(2, &Targets::Stations)
            .unwrap()
    });
    for name in ["mean", "sd"] {
        assert_relative(
            name,
            &own.numbers(name).unwrap(),
            &usual.numbers(name).unwrap(),
            1e-8,
        );
    }
}
