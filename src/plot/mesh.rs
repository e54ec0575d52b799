//! A picture of a mesh.

use std::path::Path;

use plotters::prelude::*;

use super::{Area, Drawn, FONT, Figure, aspect, tick};
use crate::error::Result;
use crate::mesh::{Mesh, Point};

pub struct MeshFigure {
    pub mesh: Mesh,
    pub stations: Vec<Point>,
    pub geographic: bool,
}

impl Figure for MeshFigure {
    fn size(&self) -> (u32, u32) {
        (
            760,
            50 + (690.0 * aspect(self.mesh.bounds(), self.geographic)) as u32,
        )
    }

    fn draw<B: DrawingBackend>(&self, area: &Area<B>) -> Drawn<B> {
        let bounds = self.mesh.bounds();
        let mut chart = ChartBuilder::on(area)
            .margin(12)
            .x_label_area_size(26)
            .y_label_area_size(56)
            .build_cartesian_2d(bounds.low[0]..bounds.high[0], bounds.low[1]..bounds.high[1])?;
        chart
            .configure_mesh()
            .disable_mesh()
            .x_labels(7)
            .y_labels(7)
            .x_label_formatter(&|at| tick(*at, bounds.diagonal()))
            .y_label_formatter(&|at| tick(*at, bounds.diagonal()))
            .label_style((FONT, 13))
            .draw()?;
        let outline = |[a, b, c]: [Point; 3]| {
            PathElement::new(
                [a, b, c, a].map(<(f64, f64)>::from),
                RGBColor(110, 130, 160),
            )
        };
        chart.draw_series(
            (0..self.mesh.triangles().len()).map(|triangle| outline(self.mesh.corners(triangle))),
        )?;
        chart.draw_series(
            self.stations
                .iter()
                .map(|&[x, y]| Circle::new((x, y), 3, RGBColor(200, 40, 30).filled())),
        )?;
        Ok(())
    }
}

impl Mesh {
    /// Draws the triangles, as PNG or SVG by the name's ending.
    ///
    /// ```
    /// # use driftfield::Mesh;
    /// # let nodes = vec![[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]];
    /// # let mesh = Mesh::new(nodes, vec![[0, 1, 2], [0, 2, 3]])?;
    /// mesh.plot(std::env::temp_dir().join("driftfield-doc-mesh.svg"))?;
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn plot(&self, path: impl AsRef<Path>) -> Result<()> {
        MeshFigure {
            mesh: self.clone(),
            stations: Vec::new(),
            geographic: false,
        }
        .write(path.as_ref())
    }
}
