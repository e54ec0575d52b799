//! Unstructured grids for ParaView, in the XML format and the legacy one.

use std::io::Write;
use std::path::Path;

use indexmap::{IndexMap, IndexSet};
use vtkio::model::{
    Attribute, Attributes, ByteOrder, CellType, Cells, DataSet, FieldArray, UnstructuredGridPiece,
    Version, VertexNumbers, Vtk,
};

use super::netcdf::levels;
use crate::data::{Axes, Table, time};
use crate::error::{Result, input, require};
use crate::mesh::{Mesh, Point};

#[derive(Default)]
pub struct Grid {
    points: Vec<Point>,
    /// Single points, triangles or quadrilaterals.
    cells: Vec<Vec<usize>>,
    /// The values at each time and point, by name.
    arrays: IndexMap<String, Vec<f64>>,
}

impl Grid {
    /// Each column of numbers is an array, with one for each member, variable,
    /// horizon, model and replicate.
    pub fn new(table: &Table) -> Result<Self> {
        let axes = Axes::find(table, false)
            .ok_or_else(|| input!("VTK needs a table with coordinates: write it as .csv"))?;
        let [east, north] = axes.names(table);
        let (times, _) = time::read_column(
            table,
            table.named("time")?,
            Default::default(),
            &mut Vec::new(),
        )?;
        let coordinates = [table.numbers(&east)?, table.numbers(&north)?];
        let (times, steps) = levels(&times);
        let mut places = IndexSet::new();
        let rows: Vec<usize> = (0..table.rows())
            .map(|row| {
                places
                    .insert_full([0, 1].map(|axis| coordinates[axis][row].to_bits()))
                    .0
            })
            .collect();
        let points: Vec<Point> = places
            .iter()
            .map(|place| place.map(f64::from_bits))
            .collect();
        let [across, up] = [0, 1]
            .map(|axis| levels(&points.iter().map(|point| point[axis]).collect::<Vec<_>>()).0);
        let quad = |(i, j): (usize, usize)| {
            [(0, 0), (1, 0), (1, 1), (0, 1)]
                .iter()
                .map(|(a, b)| places.get_index_of(&[across[i + a], up[j + b]].map(f64::to_bits)))
                .collect()
        };
        let is_grid = across.len() * up.len() <= 2 * points.len()
            && across.len().min(up.len()) > 1
            && table.find(&["station"]).is_none();
        let cells = match is_grid {
            true => (0..up.len() - 1)
                .flat_map(|j| (0..across.len() - 1).map(move |i| (i, j)))
                .filter_map(quad)
                .collect(),
            false => (0..points.len()).map(|point| vec![point]).collect(),
        };

        let kinds = ["variable", "model", "replicate", "member", "horizon"];
        let mut arrays = IndexMap::new();
        let labels: Vec<usize> = kinds
            .iter()
            .filter_map(|name| table.find(&[name]))
            .collect();
        for name in table.names().filter(|name| {
            table.is_numeric(name)
                && !kinds.contains(name)
                && !["time", &east, &north].contains(name)
        }) {
            for (row, value) in table.numbers(name)?.into_iter().enumerate() {
                let full = labels.iter().fold(name.to_owned(), |full, &label| {
                    format!("{full}_{}", table.cell(row, label))
                });
                let size = times.len() * points.len();
                require!(
                    (arrays.len() + 1) * size <= 1_000_000 + 200 * table.rows(),
                    "as VTK, these rows would be mostly gaps: write them as \
                     .csv"
                );
                let plain: String = full
                    .chars()
                    .map(|c| {
                        if c.is_alphanumeric() || c == '.' {
                            c
                        } else {
                            '_'
                        }
                    })
                    .collect();
                arrays.entry(plain).or_insert_with(|| vec![f64::NAN; size])
                    [steps[row] * points.len() + rows[row]] = value;
            }
        }
        Ok(Self {
            points,
            cells,
            arrays,
        })
    }

    fn cells(&self) -> Cells {
        let mut connectivity = Vec::new();
        let mut offsets = Vec::new();
        let mut types = Vec::new();
        for cell in &self.cells {
            connectivity.extend(cell.iter().map(|&point| point as u64));
            offsets.push(connectivity.len() as u64);
            types.push(match cell.len() {
                1 => CellType::Vertex,
                3 => CellType::Triangle,
                _ => CellType::Quad,
            });
        }
        Cells {
            cell_verts: VertexNumbers::XML {
                connectivity,
                offsets,
            },
            types,
        }
    }

    /// Each array at each step, under a name of its own. VTK's readers
    /// mishandle a time axis within one file.
    fn layers(&self) -> impl Iterator<Item = (String, &[f64])> {
        self.arrays.iter().flat_map(|(name, values)| {
            let steps = values.chunks(self.points.len());
            let is_alone = steps.len() == 1;
            steps.enumerate().map(move |(step, values)| {
                (
                    if is_alone {
                        name.clone()
                    } else {
                        format!("{name}_step{step}")
                    },
                    values,
                )
            })
        })
    }

    fn to_vtk(&self, version: Version, byte_order: ByteOrder, arrays: Vec<Attribute>) -> Vtk {
        let points: Vec<f64> = self.points.iter().flat_map(|&[x, y]| [x, y, 0.0]).collect();
        let data = DataSet::inline(UnstructuredGridPiece {
            points: points.into(),
            cells: self.cells(),
            data: Attributes {
                point: arrays,
                cell: Vec::new(),
            },
        });
        Vtk {
            version,
            byte_order,
            data,
            title: "driftfield".into(),
            file_path: None,
        }
    }

    /// The arrays go in one field, because VTK's legacy reader loads only the
    /// first of several scalars unless it is told otherwise.
    pub fn write_legacy(&self, out: &mut dyn Write) -> std::io::Result<()> {
        let array = |(name, values): (String, &[f64])| FieldArray {
            name,
            elem: 1,
            data: values.to_vec().into(),
        };
        let field = Attribute::Field {
            name: "values".into(),
            data_array: self.layers().map(array).collect(),
        };
        let arrays = if self.arrays.is_empty() {
            Vec::new()
        } else {
            vec![field]
        };
        let vtk = self.to_vtk(Version::new_legacy(3, 0), ByteOrder::BigEndian, arrays);
        write_buffered(out, |bytes| vtk.write_legacy(bytes))
    }

    pub fn write_xml(&self, out: &mut dyn Write) -> std::io::Result<()> {
        let arrays = self
            .layers()
            .map(|(name, values)| Attribute::generic(name, 1).with_data(values.to_vec()));
        let vtk = self.to_vtk(
            Version::new_xml(1, 0),
            ByteOrder::LittleEndian,
            arrays.collect(),
        );
        write_buffered(out, |bytes| vtk.write_xml(bytes))
    }
}

/// Encodes a file in memory and then writes it. vtkio drops its own buffer
/// without flushing it, so a full disk would otherwise go unreported.
fn write_buffered(
    out: &mut dyn Write,
    encode: impl FnOnce(&mut Vec<u8>) -> std::result::Result<(), vtkio::Error>,
) -> std::io::Result<()> {
    let mut bytes = Vec::new();
    encode(&mut bytes).map_err(|cause| std::io::Error::other(cause.to_string()))?;
    out.write_all(&bytes)
}

impl Mesh {
    /// Writes the triangles for ParaView: XML, or the legacy format if the name
    /// ends in `.vtk`.
    ///
    /// ```
    /// # use driftfield::Mesh;
    /// # let nodes = vec![[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]];
    /// # let mesh = Mesh::new(nodes, vec![[0, 1, 2], [0, 2, 3]])?;
    /// mesh.write_vtk(std::env::temp_dir().join("driftfield-doc-mesh.vtu"))?;
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn write_vtk(&self, path: impl AsRef<Path>) -> Result<()> {
        let cells = self
            .triangles()
            .iter()
            .map(|corners| corners.map(|i| i as usize).into())
            .collect();
        let grid = Grid {
            points: self.nodes().into(),
            cells,
            ..Grid::default()
        };
        let path = path.as_ref();
        super::write(path, |out| {
            if super::extension(path) == "vtk" {
                grid.write_legacy(out)
            } else {
                grid.write_xml(out)
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn square() -> Grid {
        Grid {
            points: vec![[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]],
            cells: vec![vec![0, 1, 2, 3]],
            arrays: [("mean".into(), vec![0.1, f64::NAN, -2.0, 1e-300])].into(),
        }
    }

    #[test]
    fn xml_keeps_gaps_and_every_bit_of_a_value() {
        use base64::Engine;
        let grid = square();
        let mut text = Vec::new();
        grid.write_xml(&mut text).unwrap();
        // An array is its length in bytes and then its values, in base 64.
        let mut bytes = 32_u64.to_le_bytes().to_vec();
        bytes.extend(
            grid.arrays["mean"]
                .iter()
                .flat_map(|value| value.to_le_bytes()),
        );
        let encoded = base64::engine::general_purpose::STANDARD.encode(bytes);
        assert!(String::from_utf8(text).unwrap().contains(&encoded));
    }

    #[test]
    fn a_write_that_runs_out_of_room_is_an_error() {
        for write in [Grid::write_xml, Grid::write_legacy] {
            let mut room = [0_u8; 100];
            let error = write(&square(), &mut room.as_mut_slice()).unwrap_err();
            assert_eq!(error.kind(), std::io::ErrorKind::WriteZero);
        }
    }
}
