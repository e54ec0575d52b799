//! Unstructured grids for ParaView, in the XML format and the legacy one.

use std::io::Write;
use std::path::Path;

use indexmap::{IndexMap, IndexSet};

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
    /// Each column of numbers is an array, with one for each member, variable, horizon, model and replicate.
    pub fn new(table: &Table) -> Result<Self> {
        let axes = Axes::find(table, false)
            .ok_or_else(|| input!("VTK needs a table with coordinates: write it as .csv"))?;
        let ([east, north], (times, _)) =
            (axes.names(table), time::read_column(table, table.named("time")?, None, None)?);
        let (coordinates, (times, steps)) = ([table.numbers(&east)?, table.numbers(&north)?], levels(&times));
        let mut places = IndexSet::new();
        let rows: Vec<usize> = (0..table.rows())
            .map(|row| places.insert_full([0, 1].map(|axis| coordinates[axis][row].to_bits())).0)
            .collect();
        let points: Vec<Point> = places.iter().map(|place| place.map(f64::from_bits)).collect();
        let [across, up] =
            [0, 1].map(|axis| levels(&points.iter().map(|point| point[axis]).collect::<Vec<_>>()).0);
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

        let (kinds, mut arrays) = (["variable", "model", "replicate", "member", "horizon"], IndexMap::new());
        let labels: Vec<usize> = kinds.iter().filter_map(|name| table.find(&[name])).collect();
        for name in table.names().filter(|name| {
            table.is_numeric(name) && !kinds.contains(name) && !["time", &east, &north].contains(name)
        }) {
            for (row, value) in table.numbers(name)?.into_iter().enumerate() {
                let full = labels
                    .iter()
                    .fold(name.to_owned(), |full, &label| format!("{full}_{}", table.cell(row, label)));
                let size = times.len() * points.len();
                require!(
                    (arrays.len() + 1) * size <= 1_000_000 + 200 * table.rows(),
                    "as VTK, these rows would be mostly gaps: write them as .csv"
                );
                let plain: String =
                    full.chars().map(|c| if c.is_alphanumeric() || c == '.' { c } else { '_' }).collect();
                arrays.entry(plain).or_insert_with(|| vec![f64::NAN; size])
                    [steps[row] * points.len() + rows[row]] = value;
            }
        }
        Ok(Self { points, cells, arrays })
    }

    /// VTK's numbers for the kinds of cell.
    fn kinds(&self) -> impl Iterator<Item = usize> {
        self.cells.iter().map(|cell| [0, 1, 3, 5, 9][cell.len()])
    }

    fn coordinates(&self) -> impl Iterator<Item = f64> {
        self.points.iter().flat_map(|&[x, y]| [x, y, 0.0])
    }

    /// Each array at each step, under a name of its own. VTK's readers mishandle a time axis within one file.
    fn layers(&self) -> impl Iterator<Item = (String, &[f64])> {
        self.arrays.iter().flat_map(|(name, values)| {
            let steps = values.chunks(self.points.len());
            let is_alone = steps.len() == 1;
            steps.enumerate().map(move |(step, values)| {
                (if is_alone { name.clone() } else { format!("{name}_step{step}") }, values)
            })
        })
    }

    pub fn write_legacy(&self, out: &mut dyn Write) -> std::io::Result<()> {
        writeln!(
            out,
            "# vtk DataFile Version 3.0\ndriftfield\nBINARY\nDATASET UNSTRUCTURED_GRID\nPOINTS {} double",
            self.points.len()
        )?;
        self.coordinates().try_for_each(|x| out.write_all(&x.to_be_bytes()))?;
        let listed =
            || self.cells.iter().flat_map(|cell| std::iter::once(cell.len()).chain(cell.iter().copied()));
        writeln!(out, "\nCELLS {} {}", self.cells.len(), listed().count())?;
        listed().try_for_each(|k| out.write_all(&(k as u32).to_be_bytes()))?;
        writeln!(out, "\nCELL_TYPES {}", self.cells.len())?;
        self.kinds().try_for_each(|kind| out.write_all(&(kind as u32).to_be_bytes()))?;
        if !self.arrays.is_empty() {
            write!(out, "\nPOINT_DATA {}\nFIELD values {}", self.points.len(), self.layers().count())?;
        }
        for (name, values) in self.layers() {
            writeln!(out, "\n{name} 1 {} double", values.len())?;
            values.iter().try_for_each(|value| out.write_all(&value.to_be_bytes()))?;
        }
        writeln!(out)
    }

    pub fn write_xml(&self, out: &mut dyn Write) -> std::io::Result<()> {
        use base64::Engine;
        let array =
            |out: &mut dyn Write, kind: &str, attributes: &str, items: &mut dyn Iterator<Item = [u8; 8]>| {
                let bytes: Vec<u8> = items.flatten().collect();
                let text = base64::engine::general_purpose::STANDARD
                    .encode([&(bytes.len() as u64).to_le_bytes(), &bytes[..]].concat());
                writeln!(out, "<DataArray type=\"{kind}\" {attributes} format=\"binary\">{text}</DataArray>")
            };
        writeln!(
            out,
            "<?xml version=\"1.0\"?>\n<VTKFile type=\"UnstructuredGrid\" version=\"1.0\" byte_order=\"LittleEndian\" header_type=\"UInt64\">"
        )?;
        writeln!(
            out,
            "<UnstructuredGrid>\n<Piece NumberOfPoints=\"{}\" NumberOfCells=\"{}\">\n<Points>",
            self.points.len(),
            self.cells.len()
        )?;
        array(out, "Float64", "NumberOfComponents=\"3\"", &mut self.coordinates().map(f64::to_le_bytes))?;
        writeln!(out, "</Points>\n<Cells>")?;
        let whole = |k: usize| (k as u64).to_le_bytes();
        array(out, "Int64", "Name=\"connectivity\"", &mut self.cells.iter().flatten().copied().map(whole))?;
        array(
            out,
            "Int64",
            "Name=\"offsets\"",
            &mut self.cells.iter().zip(1..).map(|(cell, count)| whole(cell.len() * count)),
        )?;
        array(out, "Int64", "Name=\"types\"", &mut self.kinds().map(whole))?;
        writeln!(out, "</Cells>\n<PointData>")?;
        for (name, values) in self.layers() {
            array(
                out,
                "Float64",
                &format!("Name=\"{name}\""),
                &mut values.iter().map(|value| value.to_le_bytes()),
            )?;
        }
        writeln!(out, "</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>")
    }
}

impl Mesh {
    /// Writes the triangles for ParaView: XML, or the legacy format if the name ends in `.vtk`.
    pub fn write_vtk(&self, path: impl AsRef<Path>) -> Result<()> {
        let cells = self.triangles().iter().map(|corners| corners.map(|i| i as usize).into()).collect();
        let (grid, path) = (Grid { points: self.nodes().into(), cells, ..Grid::default() }, path.as_ref());
        super::write(path, |out| {
            if super::extension(path) == "vtk" { grid.write_legacy(out) } else { grid.write_xml(out) }
        })
    }
}
