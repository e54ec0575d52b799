use std::path::PathBuf;

use driftfield::{Error, Result};

use super::Session;

/// Export an SPDE model's sparse matrices in the Matrix Market format, with its
/// mesh
#[derive(clap::Args)]
#[command(after_help = "Example:
  driftfield matrices model.json --out matrices")]
pub struct Matrices {
    /// A file from `fit --out`
    model: PathBuf,
    /// The folder for M.mtx, K.mtx, J.mtx, R.mtx, W.mtx, Q1.mtx, A.mtx and
    /// mesh.msh
    #[arg(long, value_name = "FOLDER")]
    out: PathBuf,
}

impl Matrices {
    pub fn run(self, session: &Session) -> Result<()> {
        if driftfield::is_standard_output(&self.out) {
            return Err(Error::Input(
                "the matrices are several files: give --out a folder's name".into(),
            ));
        }
        let model = session.model(&self.model)?;
        let folder = self.out.display();
        let matrices = model.matrices()?;
        std::fs::create_dir_all(&self.out)
            .map_err(|cause| Error::Input(format!("cannot make the folder {folder}: {cause}")))?;
        matrices.iter().try_for_each(|matrix| {
            matrix.write(self.out.join(matrix.name).with_extension("mtx"))
        })?;
        model.mesh()?.write(self.out.join("mesh.msh"))?;
        let names: Vec<&str> = matrices.iter().map(|matrix| matrix.name).collect();
        session.print(
            format_args!("Wrote {} and the mesh to {folder}", names.join(", ")),
            serde_json::json!({ "out": folder.to_string(), "matrices": names }),
        )
    }
}
