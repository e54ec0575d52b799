//! Meshes on their own: for measurements, for bare places, or from the
//! configuration's geometry.

use crate::config::Config;
use crate::data::{Data, Frame, Request, Rows, positions};
use crate::domain::{Domain, MeshRequest, Meshing};
use crate::error::{Result, input, require};
use crate::formula::Formula;
use crate::infer::{Dataset, domain};
use crate::mesh::{Mesh, PlaceSummary, Point};
use crate::parameter::Scales;

use crate::communicator::Communicator;

/// A mesh in the data's own coordinates.
///
/// For measurements, it is the one that [`fit`](super::fit) would start with.
/// For a table of places with no times, or for no table and a `mesh.boundary`,
/// it suits a range of half the region.
///
/// ```
/// use driftfield::{Config, Data};
///
/// let places = Data::read("examples/data/irish_stations.csv")?;
/// let config = Config::default().set("mesh.nodes=100")?;
/// let mesh = driftfield::mesh(Some(&places), &config)?;
/// assert!(mesh.nodes().len() > 12);
/// # Ok::<(), driftfield::Error>(())
/// ```
pub fn mesh(data: Option<&Data>, config: &Config) -> Result<Mesh> {
    let request = Request::places(&config.keys.data);
    let bare = |data: &Data| {
        let rows = Rows::read(
            &*data.table(&request).ok()?,
            data.stations.as_deref(),
            &request,
        );
        rows.ok().filter(|rows| rows.times.is_none())
    };
    let dataset = data.map(|data| Dataset::read(data, &config.formula()?));
    let rows = data
        .filter(|_| matches!(dataset, Some(Err(_))))
        .and_then(bare);
    let (mut frame, positions) = match (dataset, rows) {
        (_, Some(rows)) => {
            let positions = positions(&rows.place_index.places);
            (
                Frame::new(
                    rows.axis_names,
                    rows.geographic,
                    &positions,
                    Communicator::ALONE,
                ),
                positions,
            )
        }
        (Some(dataset), _) => {
            let mut dataset = dataset?;
            let record = dataset.take_record();
            let (problem, specification, parametrisation) = dataset.specified(record)?;
            let (meshed, _) = specification.latent()?.on_meshes(
                &parametrisation.start,
                &problem.sample,
                problem.formula.solver.memory(),
            )?;
            let mesh = meshed.meshes().next();
            let mesh =
                mesh.ok_or_else(|| input!("this family needs no mesh: set model.family=spde"))?;
            return mesh.moved(|node| dataset.record.frame.unproject(node));
        }
        (None, _) => (
            Frame::default(),
            config
                .boundary
                .iter()
                .flatten()
                .flat_map(|polygon| polygon.bounds().corners())
                .collect(),
        ),
    };
    // A mesh on the plane needs none of the model's keys, so they may be at odds.
    let mut formula = match config.formula() {
        Err(_) if frame.fits_plane(&positions, Communicator::ALONE) => {
            Formula::new().on(config.plane())
        }
        formula => formula?,
    };
    domain::choose(&mut formula, &mut frame, &positions, Communicator::ALONE)?;
    let places: Vec<Point> = positions
        .iter()
        .map(|&position| frame.project(position))
        .collect();
    let plane = crate::domain::Plane {
        continuum: false,
        ..config.plane()
    };
    require!(
        plane.meshing() == Meshing::Fixed || places.len() >= 2,
        "there is nothing to mesh: give a table of two or more places, or set \
         mesh.boundary or mesh.grid"
    );
    let places = PlaceSummary::of(
        if places.is_empty() {
            &[[0.0; 2]]
        } else {
            &places
        },
        Communicator::ALONE,
    );
    let scales = Scales::at_rest(places.region.diagonal() / 2.0);
    let request = MeshRequest {
        places: &places,
        frame: &frame,
        scales,
        step: 1.0,
        memory: config.keys.solver.memory(),
        budget: Default::default(),
    };
    let domain: &dyn Domain = if frame.is_spherical {
        &*formula.domain
    } else {
        &plane
    };
    domain.mesh(&request)?.moved(|node| frame.unproject(node))
}
