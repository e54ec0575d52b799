use std::path::PathBuf;

use driftfield::Result;

use super::Session;

/// Make a mesh, and write it for Gmsh or as a picture
///
/// With measurements, it is the mesh that `fit` would start with. With a table
/// of stations alone, or with mesh.boundary, mesh.grid or mesh.file and no
/// table, it follows the geometry. The `mesh` keys max_edge, margin and nodes
/// set its size.
#[derive(clap::Args)]
#[command(after_help = "Example:
  driftfield mesh data.csv --set mesh.nodes=2000 --out mesh.msh")]
pub struct Mesh {
    /// Measurements, or only the places
    data: Vec<PathBuf>,
    /// The file to write: .msh, .vtu, .vtk, .png or .svg
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// The version of Gmsh's format
    #[arg(long, value_parser = ["4.1", "2.2"], default_value = "4.1")]
    format: String,
}

impl Mesh {
    pub fn run(self, session: &Session) -> Result<()> {
        let sources = if self.data.is_empty() {
            session.common.stations.as_slice()
        } else {
            &self.data
        };
        session.check_format(
            self.out.as_ref(),
            &["msh", "vtu", "vtk", "png", "svg"],
            sources,
        )?;
        let mesh = driftfield::mesh(
            (!sources.is_empty())
                .then(|| session.data(sources))
                .transpose()?
                .as_ref(),
            &session.config()?,
        )?;
        match &self.out {
            Some(path) if Session::ends_in(path, &["png", "svg"]) => mesh.plot(path)?,
            Some(path) if Session::ends_in(path, &["vtu", "vtk"]) => mesh.write_vtk(path)?,
            Some(path) if self.format == "2.2" => mesh.write_legacy(path)?,
            Some(path) => mesh.write(path)?,
            None => (),
        }
        let nodes = mesh.nodes().len();
        let triangles = mesh.triangles().len();
        session.print(
            format_args!("{nodes} nodes, {triangles} triangles"),
            serde_json::json!({ "nodes": nodes, "triangles": triangles }),
        )
    }
}
