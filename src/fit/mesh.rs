//! Meshes on their own: for measurements, for bare places, or from the configuration's geometry.

use super::{Problem, Source, specify};
use crate::config::Config;
use crate::data::{Data, Frame, Request, Rows, positions};
use crate::error::{Result, input};
use crate::family::Character;
use crate::mesh::{Mesh, Point, Survey};
use crate::spde::choose;
use crate::team::Team;

/// A mesh in the data's own coordinates.
///
/// For measurements, it is the one that [`fit`](super::fit) would start with. For a table of places
/// with no times, or for no table and a `mesh.boundary`, it suits a range of half the region.
pub fn mesh(data: Option<&Data>, config: &Config) -> Result<Mesh> {
    let request = Request::places(&config.keys.data);
    let bare = data.map(|data| Rows::read(&data.table, data.stations.as_deref(), &request));
    let (frame, positions) = match (data, bare) {
        (_, Some(Ok(rows))) if rows.times.is_none() => {
            let positions = positions(&rows.gazetteer.places);
            (Frame::new(rows.axis_names, rows.geographic, &positions, Team::ALONE)?, positions)
        }
        (Some(data), _) => {
            let source = Source::read(data, config)?;
            let specification = specify::whole(&mut Problem::new(&source, source.record.clone())?)?.0;
            let mesh = specification
                .mesh()
                .ok_or_else(|| input!("this family needs no mesh: set model.family=spde"))?;
            return mesh.moved(|node| source.record.frame.unproject(node));
        }
        (None, _) => (
            Frame { names: Default::default(), centre: None },
            config.boundary.iter().flat_map(|polygon| polygon.bounds().corners()).collect(),
        ),
    };
    let places: Vec<Point> = positions.iter().map(|&position| frame.project(position)).collect();
    let mesh = match specify::given_mesh(config, &frame)? {
        Some(mesh) => Mesh::clone(&mesh),
        None if places.len() < 2 => {
            return Err(input!(
                "there is nothing to mesh: give a table of two or more places, or set mesh.boundary or mesh.grid"
            ));
        }
        None => {
            let places = Survey::of(&places, Team::ALONE);
            let field = Character::at_rest(places.region.diagonal() / 2.0);
            choose::mesh(&places, &field, 1.0, &specify::wishes(config, &frame), config.keys.solver.memory())?
        }
    };
    mesh.moved(|node| frame.unproject(node))
}
