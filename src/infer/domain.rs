//! Whether a record is modelled on a plane or on the sphere.

use std::any::Any;
use std::sync::Arc;

use crate::communicator::Communicator;
use crate::data::Frame;
use crate::domain::{Plane, Sphere};
use crate::error::{Result, require};
use crate::formula::{Formula, Velocity};
use crate::mesh::Point;

/// What the sphere cannot take in a model, if anything.
fn obstacle(formula: &Formula, plane: Option<&Plane>) -> Option<&'static str> {
    let any_field = |has: fn(&crate::formula::Field) -> bool| formula.fields.iter().any(has);
    let is_anisotropic = formula
        .parameters
        .iter()
        .any(|entry| entry.0.ends_with("anisotropy"));
    let has_gradient = formula
        .parameters
        .iter()
        .any(|entry| entry.0.ends_with("gamma_gradient"));
    let obstacles = [
        (
            formula.generator.is_some() || formula.regional.is_some(),
            "this family",
        ),
        (formula.solver.is_spectral(), "the spectral engine"),
        (
            plane.is_some_and(Plane::has_geometry),
            "mesh.file, mesh.grid, mesh.boundary or mesh.margin",
        ),
        (
            is_anisotropic || any_field(|field| field.anisotropic),
            "anisotropy",
        ),
        (any_field(|field| field.barrier.is_some()), "a barrier"),
        (any_field(|field| field.wind.is_some()), "a supplied wind"),
        (
            has_gradient
                || any_field(|field| match field.velocity {
                    Some(Velocity::Affine) => true,
                    Some(Velocity::Splines) => !field.divergence_free,
                    _ => false,
                }),
            "an affine or a spline flow",
        ),
        (
            any_field(|field| {
                [&field.kappa_by, &field.tau_by, &field.anisotropy_by]
                    .iter()
                    .any(|by| !by.is_empty())
            }),
            "varying coefficients",
        ),
    ];
    obstacles
        .into_iter()
        .find_map(|(is_there, what)| is_there.then_some(what))
}

/// Puts a formula and its frame on the sphere if that is asked for, or if the
/// domain is left open and a plane would distort these positions.
pub fn choose(
    formula: &mut Formula,
    frame: &mut Frame,
    positions: &[Point],
    comm: Communicator,
) -> Result<()> {
    let plane = (&*formula.domain as &dyn Any).downcast_ref::<Plane>();
    let obstacle = obstacle(formula, plane);
    let is_zonal = formula.flow(|own| own == Velocity::Zonal).is_some();
    let is_wanted = Sphere::is(&*formula.domain) || is_zonal;
    let is_open = formula.is_domain_open && obstacle.is_none();
    if !(is_wanted || is_open && frame.needs_sphere(positions, comm)) {
        require!(
            frame.fits_plane(positions, comm),
            "the places span most of the globe, which no plane can hold: {}, or fit one region at a time",
            obstacle.map_or("set model.domain=sphere".into(), |what| format!(
                "do without {what}"
            ))
        );
        return Ok(());
    }
    require!(
        frame.centre.is_some(),
        "the sphere and its zonal flow need longitudes and latitudes: call those columns `lon` and `lat`"
    );
    require!(
        obstacle.is_none(),
        "the sphere cannot take {}: remove that, or set model.domain=plane",
        obstacle.unwrap_or_default()
    );
    if let Some(plane) = plane {
        require!(
            formula.is_domain_open,
            "model.velocity=zonal needs the sphere: set model.domain=sphere"
        );
        formula.domain = Arc::new(plane.as_sphere());
    }
    if let Some(open) = &mut formula.open {
        open.anisotropy = false;
    }
    frame.move_to_sphere(positions, comm);
    Ok(())
}
