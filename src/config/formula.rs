//! From a configuration's keys to the typed model.

use std::sync::Arc;

use super::Config;
use super::keys::{DomainName, EnvelopeName, FamilyName, Order, StationNoiseName, Switch};
use crate::domain::Plane;
use crate::error::{Result, require};
use crate::formula::{
    Baseline, Field, FieldFamily, Formula, GeneratorKind, GeneratorOptions, Mean, Open, Outliers,
    Transformation, Velocity,
};
use crate::latent::{Form, StaticField, StationNoise};
use crate::solver::LikelihoodKind;

impl Config {
    /// The typed model that these keys describe, to which components can be
    /// added.
    ///
    /// ```
    /// use driftfield::{Config, StaticField};
    ///
    /// let config = Config::default().set("model.fields=2")?;
    /// let formula = config.formula()?.plus(StaticField::matern(0.5));
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn formula(&self) -> Result<Formula> {
        self.check_family()?;
        let keys = &self.keys;
        let model = &keys.model;
        let plane = self.plane();
        require!(
            model.domain != DomainName::Sphere || !plane.has_geometry(),
            "the sphere has a mesh of its own: of the keys of [mesh], give only max_edge or nodes"
        );
        let mut formula = Formula {
            domain: match model.domain {
                DomainName::Sphere => Arc::new(plane.as_sphere()),
                _ => Arc::new(plane),
            },
            is_domain_open: model.domain == DomainName::Auto,

            dynamics: model.dynamics,
            priors: keys.priors,
            transform: model.transform.unwrap_or_default(),
            is_transform_open: model.transform.is_none(),
            total: self.total.clone(),
            sources: self.sources.clone(),
            lambda: model.lambda,
            outliers: model.outliers.unwrap_or(Outliers::SetAside),
            envelope: (model.envelope != EnvelopeName::Auto)
                .then_some(model.envelope == EnvelopeName::Daylight),
            correction: model.correction.map(|name| name == Switch::Auto),
            adapts: model.adapt != Some(Switch::None),
            quantiles: self.quantiles.clone(),
            data: keys.data.clone(),
            time: keys.time.clone(),
            solver: keys.solver.clone(),
            parameters: keys.parameters.clone(),
            fixed: self.fixed.clone(),
            monitor: self.monitor.clone(),
            checkpoint: self.checkpoint.clone(),
            ..Formula::new().response(model.response)
        };
        let gneiting = |form, multivariate| FieldFamily::Gneiting {
            cauchy: model.family == FamilyName::GneitingCauchy,
            separable: model.family == FamilyName::Separable,
            form,
            multivariate,
        };
        formula = match model.family {
            FamilyName::Spde | FamilyName::Continuum => {
                self.with_sum(formula, FieldFamily::Equation)
            }
            FamilyName::Gneiting | FamilyName::GneitingCauchy | FamilyName::Separable => {
                self.with_sum(formula, gneiting(Form::Proportional, false))
            }
            FamilyName::GneitingMultivariate => {
                self.with_sum(formula, gneiting(Form::Proportional, true))
            }
            FamilyName::GneitingFull => self.with_sum(formula, gneiting(Form::Full, true)),
            FamilyName::RegionalStateSpace => Formula {
                regional: Some((model.loadings, model.errors)),
                ..formula.mean([Mean::Stations])
            },
            FamilyName::Persistence => Formula {
                baseline: Some(Baseline::Persistence),
                ..formula
            },
            FamilyName::Var => Formula {
                baseline: Some(Baseline::Autoregression),
                correction: Some(true),
                ..formula.plus(StationNoise::ar1())
            },
            FamilyName::Weather => self.with_generator(formula, GeneratorKind::Weather),
            FamilyName::GammaExceedance => {
                self.with_generator(formula, GeneratorKind::GammaExceedance)
            }
            FamilyName::GaussianExceedance => {
                self.with_generator(formula, GeneratorKind::GaussianExceedance)
            }
        };
        if let Some(terms) = &keys.mean.terms {
            formula.mean = terms.clone();
        }
        formula.open = self.open();
        Ok(formula)
    }

    /// The parts of the model that no key names.
    fn open(&self) -> Option<Open> {
        let model = &self.keys.model;
        let is_var = model.family == FamilyName::Var;
        (is_var || model.automatic != Some(false)).then_some(Open {
            mean: self.keys.mean.terms.is_none(),
            static_field: model.static_field.is_auto(),
            fields: model.fields.is_auto(),
            shared_flow: model.shared_flow.is_none() && model.fields.is_auto(),
            anisotropy: model.anisotropy.is_auto(),
            station_noise: model.station_noise == StationNoiseName::Auto && !is_var,
        })
    }

    pub(crate) fn plane(&self) -> Plane {
        let keys = &self.keys.mesh;
        Plane {
            continuum: self.keys.model.family != FamilyName::Spde,
            mesh: self.mesh.clone(),
            grid: keys.grid,
            boundary: self.boundary.clone(),
            max_edge: keys.max_edge,
            margin: keys.margin,
            nodes: keys.nodes,
        }
    }

    fn with_sum(&self, mut formula: Formula, family: FieldFamily) -> Formula {
        let model = &self.keys.model;
        let field = Field {
            family,
            alpha: model.alpha,
            alpha_s: model.alpha_s.and_then(Order::given),
            estimates_alpha_s: model.alpha_s == Some(Order::Estimate),
            velocity: model.velocity,
            shares_flow: model.shared_flow == Some(true),
            anisotropic: model.anisotropy.or(false),
            scheme: model.scheme,
            substeps: model.substeps,
            stabilisation: model.stabilisation,
            boundary: model.boundary,
            divergence_free: model.divergence_free,
            splines: model.splines,
            wind: self.wind.clone(),
            covariates: self.covariates.clone(),
            kappa_by: model.kappa_by.clone(),
            tau_by: model.tau_by.clone(),
            anisotropy_by: model.anisotropy_by.clone(),
            barrier: self.barrier.clone(),
        };
        formula.fields = vec![field; model.fields.or(1)];
        if model.static_field.or(false) {
            formula = formula.plus(StaticField::default());
        }
        match model.station_noise {
            StationNoiseName::Ar1 => formula.plus(StationNoise::ar1()),
            StationNoiseName::Auto | StationNoiseName::None => formula,
        }
    }

    /// A generator's margins stand in for the mean.
    fn with_generator(&self, formula: Formula, kind: GeneratorKind) -> Formula {
        let model = &self.keys.model;
        let generator = GeneratorOptions {
            kind,
            velocity: model.velocity,
            anisotropic: model.anisotropy.or(false),
            rain: model.rain.clone(),
            skewed: model.skewed.clone(),
            period: model.period.clone(),
            threshold: model.threshold,
            threshold_quantile: model.threshold_quantile,
        };
        Formula {
            generator: Some(generator),
            ..formula.mean([])
        }
    }

    /// Refuses keys that mean nothing to the family, since they would otherwise
    /// be passed over in silence.
    fn check_family(&self) -> Result<()> {
        let keys = &self.keys;
        let family = keys.model.family;
        let is_set = |key: &str| {
            self.source
                .get("model")
                .is_some_and(|table| table.get(key).is_some())
        };
        let exceedance = matches!(
            family,
            FamilyName::GammaExceedance | FamilyName::GaussianExceedance
        );
        let is_generator = exceedance || family == FamilyName::Weather;
        let owners: [(&[&str], bool, &str); 4] = [
            (
                &[
                    "divergence_free",
                    "splines",
                    "wind",
                    "covariates",
                    "kappa_by",
                    "tau_by",
                    "anisotropy_by",
                ],
                family == FamilyName::Spde,
                "spde",
            ),
            (
                &["loadings", "errors"],
                family == FamilyName::RegionalStateSpace,
                "regional-state-space",
            ),
            (
                &["rain", "skewed", "period"],
                family == FamilyName::Weather,
                "weather",
            ),
            (
                &["threshold", "threshold_quantile"],
                exceedance,
                "gamma-exceedance",
            ),
        ];
        for (names, suits, owner) in owners {
            for key in names {
                require!(
                    suits || !is_set(key),
                    "model.{key} needs model.family={owner}"
                );
            }
        }
        let uniform = matches!(
            keys.model.velocity,
            None | Some(Velocity::None | Velocity::Constant | Velocity::Tracked | Velocity::Steady)
        ) && self.wind.is_none();
        require!(
            family == FamilyName::Spde || uniform && self.barrier.is_none(),
            "a flow that varies, or a barrier, needs model.family=spde"
        );
        require!(
            !keys.model.velocity.is_some_and(Velocity::is_optical)
                || matches!(family, FamilyName::Spde | FamilyName::Continuum),
            "an optical flow needs model.family=spde"
        );
        require!(
            keys.solver.likelihood != LikelihoodKind::Pairwise
                || !matches!(family, FamilyName::Spde | FamilyName::RegionalStateSpace),
            "solver.likelihood=pairwise is for covariance families: set \
             model.family to gneiting or continuum"
        );
        let stands_alone = is_generator || family == FamilyName::RegionalStateSpace;
        require!(
            !stands_alone
                || keys.model.station_noise != StationNoiseName::Ar1
                    && keys.model.correction != Some(Switch::Auto)
                    && keys.solver.likelihood != LikelihoodKind::Conditional,
            "this family has no model.station_noise, model.correction or conditional \
             likelihood: remove that key"
        );
        require!(
            !stands_alone || keys.model.fields.or(1) == 1 && !keys.model.static_field.or(false),
            "this family is not a sum of fields: remove model.fields and \
             model.static_field"
        );
        require!(
            !is_generator
                || keys.model.transform.unwrap_or_default() == Transformation::None
                    && keys.data.error_variance.is_none()
                    && keys.mean.terms.is_none(),
            "this family estimates its own margins, so it takes no \
             model.transform, mean.terms or data.error_variance: for weather, \
             see model.skewed"
        );
        require!(
            !is_generator
                || matches!(
                    keys.solver.likelihood,
                    LikelihoodKind::Auto | LikelihoodKind::Pairwise
                ),
            "this family has only a pairwise likelihood: leave \
             solver.likelihood at auto"
        );
        Ok(())
    }
}
