//! Gmsh's ASCII `.msh` format, versions 2.2 and 4.1.

use std::collections::HashMap;
use std::path::Path;
use std::str::FromStr;

use crate::error::{Error, Location, Result, input, require};
use crate::mesh::{Mesh, Point};

/// Gmsh's numbers for a three-node triangle, and for the points and lines that
/// carry no area.
const TRIANGLE: usize = 2;
const WITHOUT_AREA: [usize; 5] = [15, 1, 8, 26, 27];

impl Mesh {
    /// Reads the triangles of a Gmsh file in ASCII, of version 2.2 or 4.1.
    ///
    /// ```
    /// use driftfield::Mesh;
    ///
    /// # let nodes = vec![[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]];
    /// # let mesh = Mesh::new(nodes, vec![[0, 1, 2], [0, 2, 3]])?;
    /// let path = std::env::temp_dir().join("driftfield-doc-read.msh");
    /// mesh.write(&path)?;
    /// assert_eq!(Mesh::read(&path)?.triangles().len(), 2);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        parse(&super::read_text(path.as_ref())?)
            .map_err(|error| error.within(path.as_ref().display()))
    }

    /// Writes Gmsh's version 4.1.
    ///
    /// ```
    /// # use driftfield::Mesh;
    /// # let nodes = vec![[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]];
    /// # let mesh = Mesh::new(nodes, vec![[0, 1, 2], [0, 2, 3]])?;
    /// mesh.write(std::env::temp_dir().join("driftfield-doc-write.msh"))?;
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn write(&self, path: impl AsRef<Path>) -> Result<()> {
        let nodes = self.nodes().len();
        let triangles = self.triangles().len();
        let bounds = self.bounds();
        super::write(path.as_ref(), |out| {
            let [west, south] = bounds.low;
            let [east, north] = bounds.high;
            writeln!(
                out,
                "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Entities\n0 0 1 0\n1 \
                 {west} {south} 0 {east} {north} 0 0 0\n$EndEntities"
            )?;
            writeln!(out, "$Nodes\n1 {nodes} 1 {nodes}\n2 1 0 {nodes}")?;
            (1..=nodes).try_for_each(|tag| writeln!(out, "{tag}"))?;
            self.nodes()
                .iter()
                .try_for_each(|[x, y]| writeln!(out, "{x} {y} 0"))?;
            writeln!(
                out,
                "$EndNodes\n$Elements\n1 {triangles} 1 {triangles}\n2 1 \
                 {TRIANGLE} {triangles}"
            )?;
            (1..)
                .zip(self.triangles())
                .try_for_each(|(tag, [a, b, c])| {
                    writeln!(out, "{tag} {} {} {}", a + 1, b + 1, c + 1)
                })?;
            writeln!(out, "$EndElements")
        })
    }

    /// Writes Gmsh's version 2.2, which more programs read.
    ///
    /// ```
    /// # use driftfield::Mesh;
    /// # let nodes = vec![[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]];
    /// # let mesh = Mesh::new(nodes, vec![[0, 1, 2], [0, 2, 3]])?;
    /// let path = std::env::temp_dir().join("driftfield-doc-legacy.msh");
    /// mesh.write_legacy(path)?;
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn write_legacy(&self, path: impl AsRef<Path>) -> Result<()> {
        super::write(path.as_ref(), |out| {
            writeln!(
                out,
                "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{}",
                self.nodes().len()
            )?;
            (1..)
                .zip(self.nodes())
                .try_for_each(|(tag, [x, y])| writeln!(out, "{tag} {x} {y} 0"))?;
            writeln!(out, "$EndNodes\n$Elements\n{}", self.triangles().len())?;
            (1..)
                .zip(self.triangles())
                .try_for_each(|(tag, [a, b, c])| {
                    writeln!(out, "{tag} {TRIANGLE} 2 1 1 {} {} {}", a + 1, b + 1, c + 1)
                })?;
            writeln!(out, "$EndElements")
        })
    }
}

/// The lines of one section, with their numbers.
struct Section<'a> {
    name: &'a str,
    lines: std::vec::IntoIter<(usize, &'a str)>,
    line: usize,
}

impl<'a> Section<'a> {
    fn find(text: &'a str, name: &'a str) -> Result<Self> {
        let lines = (1..)
            .zip(text.lines().map(str::trim))
            .filter(|line| !line.1.is_empty());
        let mut lines = lines.skip_while(|line| line.1.strip_prefix('$') != Some(name));
        let (line, _) = lines
            .next()
            .ok_or_else(|| input!("there is no ${name} section: give a Gmsh .msh file in ASCII"))?;
        let body: Vec<_> = lines
            .clone()
            .take_while(|line| !line.1.starts_with('$'))
            .collect();
        require!(
            lines.nth(body.len()).is_some(),
            "the ${name} section has no end: the file is cut short. Write it \
             again"
        );
        Ok(Self {
            name,
            lines: body.into_iter(),
            line,
        })
    }

    /// The numbers on the next line, of which there must be `least` or more.
    fn numbers<T: FromStr>(&mut self, least: usize) -> Result<Vec<T>> {
        let text;
        (self.line, text) = self.lines.next().ok_or_else(|| {
            self.damaged(format_args!(
                "${} has fewer entries than it says",
                self.name
            ))
        })?;
        let numbers: Option<Vec<T>> = text
            .split_whitespace()
            .map(|word| word.parse().ok())
            .collect();
        numbers
            .filter(|numbers| numbers.len() >= least)
            .ok_or_else(|| self.damaged(format_args!("expected {least} numbers in ${}", self.name)))
    }

    fn finish(mut self) -> Result<()> {
        let Some((line, _)) = self.lines.next() else {
            return Ok(());
        };
        self.line = line;
        Err(self.damaged(format_args!("${} has more entries than it says", self.name)))
    }

    /// An error about the line that was read last.
    fn damaged(&self, problem: std::fmt::Arguments) -> Error {
        Location::bad_line(self.line, format_args!("{problem}. Write the file again"))
    }
}

pub fn parse(text: &str) -> Result<Mesh> {
    let format: Vec<f64> = Section::find(text, "MeshFormat")?.numbers(2)?;
    require!(
        format[1] == 0.0,
        "the mesh is binary: save it from Gmsh as ASCII"
    );
    require!(
        format[0] == 4.1 || (2.0..3.0).contains(&format[0]),
        "the mesh has version {}: save it from Gmsh as 2.2 or 4.1",
        format[0]
    );
    let blocked = format[0] == 4.1;

    let mut section = Section::find(text, "Nodes")?;
    let mut nodes = Vec::<Point>::new();
    let mut numbers = HashMap::new();
    for _ in 0..section.numbers::<usize>(1)?[0] {
        let entries: Vec<Vec<f64>> = match blocked {
            true => {
                let tags = (0..section.numbers::<usize>(4)?[3])
                    .map(|_| section.numbers(1))
                    .collect::<Result<Vec<Vec<f64>>>>()?;
                tags.into_iter()
                    .map(|tag| Ok([vec![tag[0]], section.numbers(3)?].concat()))
                    .collect::<Result<_>>()?
            }
            false => vec![section.numbers(4)?],
        };
        for entry in entries {
            if numbers
                .insert(entry[0] as usize, nodes.len() as u32)
                .is_some()
            {
                return Err(Location::bad_line(
                    section.line,
                    format_args!("node {} is listed twice", entry[0]),
                ));
            }
            nodes.push([entry[1], entry[2]]);
        }
    }
    section.finish()?;

    let mut section = Section::find(text, "Elements")?;
    let mut triangles = Vec::new();
    for _ in 0..section.numbers::<usize>(1)?[0] {
        let block = if blocked {
            Some(section.numbers::<usize>(4)?)
        } else {
            None
        };
        for _ in 0..block.as_ref().map_or(1, |block| block[3]) {
            let entry = section.numbers::<i64>(2)?;
            let line = section.line;
            let kind = block.as_ref().map_or(entry[1] as usize, |block| block[2]);
            if WITHOUT_AREA.contains(&kind) {
                continue;
            }
            if kind != TRIANGLE {
                let problem = format!(
                    "the element has Gmsh type {kind}: mesh with first-order \
                     triangles only"
                );
                return Err(Location::bad_line(line, problem));
            }
            let first = if blocked {
                1
            } else {
                entry
                    .get(2)
                    .map_or(0, |&tags| (tags as usize).saturating_add(3))
            };
            let corners = entry
                .get(first..)
                .unwrap_or_default()
                .iter()
                .map(|&tag| numbers.get(&(tag as usize)).copied());
            let corners = corners
                .collect::<Option<Vec<u32>>>()
                .and_then(|corners| corners.try_into().ok());
            triangles.push(corners.ok_or_else(|| {
                Location::bad_line(
                    line,
                    "a triangle needs three nodes that are listed in $Nodes",
                )
            })?);
        }
    }
    section.finish()?;
    Mesh::new(nodes, triangles)
}
