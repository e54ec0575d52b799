//! Gmsh's `.msh` format, versions 2.2 and 4.1.

mod ascii;
mod binary;

use std::collections::{HashMap, HashSet};
use std::path::Path;

use crate::error::{Result, input, require};
use crate::mesh::{Mesh, Point};

/// Gmsh's number for a three-node triangle.
const TRIANGLE: usize = 2;

impl Mesh {
    /// Reads the triangles of a Gmsh file of version 2.2 or 4.1, in ASCII or binary.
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
        parse(&super::read(path.as_ref())?).map_err(|error| error.within(path.as_ref().display()))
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

#[derive(Clone, Copy, PartialEq)]
enum Version {
    Two,
    Four,
}

/// What is wrong with a node or an element.
type Problem = String;

/// The nodes of an element of this type: a triangle, or a point or a line, which carry no area.
fn corner_count(kind: usize) -> std::result::Result<usize, Problem> {
    match kind {
        15 => Ok(1),
        1 => Ok(2),
        TRIANGLE | 8 => Ok(3),
        26 => Ok(4),
        27 => Ok(5),
        _ => Err(format!(
            "the element has Gmsh type {kind}: mesh with first-order triangles only"
        )),
    }
}

/// A mesh that is being read.
#[derive(Default)]
struct Parts {
    nodes: Vec<Point>,
    by_tag: HashMap<u64, u32>,
    triangles: Vec<[u32; 3]>,
    /// Version 2.2 lists a triangle once for each physical group that has it.
    seen: HashSet<[u32; 3]>,
}

impl Parts {
    fn add_node(&mut self, tag: u64, position: Point) -> std::result::Result<(), Problem> {
        if self.by_tag.insert(tag, self.nodes.len() as u32).is_some() {
            return Err(format!("node {tag} is listed twice"));
        }
        self.nodes.push(position);
        Ok(())
    }

    fn add_element(&mut self, kind: usize, tags: &[u64]) -> std::result::Result<(), Problem> {
        if kind != TRIANGLE {
            return Ok(());
        }
        let corners: Option<Vec<u32>> = tags
            .iter()
            .map(|tag| self.by_tag.get(tag).copied())
            .collect();
        let triangle: [u32; 3] = corners
            .and_then(|corners| corners.try_into().ok())
            .ok_or("a triangle needs three nodes that are listed in $Nodes")?;
        let mut sorted = triangle;
        sorted.sort_unstable();
        if self.seen.insert(sorted) {
            self.triangles.push(triangle);
        }
        Ok(())
    }
}

pub fn parse(bytes: &[u8]) -> Result<Mesh> {
    // The zeros of a binary file would pass for UTF-16.
    let head = match bytes.starts_with(b"$MeshFormat") {
        true => String::from_utf8_lossy(&bytes[..bytes.len().min(64)]).into(),
        false => super::decode(bytes[..bytes.len().min(1 << 16)].to_vec()),
    };
    let mut words = head
        .split_whitespace()
        .skip_while(|&word| word != "$MeshFormat");
    require!(
        words.next().is_some(),
        "there is no $MeshFormat section: give a Gmsh .msh file"
    );
    let [number, kind, width] = [(); 3].map(|()| words.next().unwrap_or_default());
    let version = match number.parse::<f64>() {
        Ok(4.1) => Version::Four,
        Ok(2.0..3.0) => Version::Two,
        _ => {
            return Err(input!(
                "the mesh has version {number}: save it from Gmsh as 2.2 or 4.1"
            ));
        }
    };
    let mut parts = Parts::default();
    match kind {
        "0" => ascii::read(&super::decode(bytes.to_vec()), version, &mut parts)?,
        _ => binary::read(bytes, version, if width == "4" { 4 } else { 8 }, &mut parts)?,
    }
    Mesh::new(parts.nodes, parts.triangles)
}
