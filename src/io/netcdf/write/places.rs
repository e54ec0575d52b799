//! How the places of a result lie in its file: on the data's own grid, on one that they
//! form, or as a list of stations.

use foldhash::HashMap;

use super::classic::{CHAR, Variable, text};
use super::{describe, levels};
use crate::data::grid::Georeference;
use crate::mesh::Point;

/// A place's name, which may be empty, and the bits of its position.
pub type Site = (String, [u64; 2]);

pub struct Places {
    /// The names of the coordinates, east and north.
    pub names: [String; 2],
    /// The nodes along each axis, if they form a grid.
    nodes: Option<[Vec<f64>; 2]>,
    /// Whether that is the data's.
    pub is_of_data: bool,
    /// The cell of each site, and the number of cells.
    pub cells: Vec<usize>,
    pub count: usize,
}

fn position(site: &Site) -> Point {
    site.1.map(f64::from_bits)
}

/// The cell of each site, if they all lie on the nodes.
fn on_nodes(sites: &[Site], nodes: &[Vec<f64>; 2]) -> Option<Vec<usize>> {
    let bits = |x: &f64| (x + 0.0).to_bits();
    let [east, north] = nodes.each_ref().map(|nodes| {
        nodes
            .iter()
            .map(bits)
            .zip(0..)
            .collect::<HashMap<u64, usize>>()
    });
    let cell = |[x, y]: Point| Some(north.get(&bits(&y))? * nodes[0].len() + east.get(&bits(&x))?);
    sites.iter().map(position).map(cell).collect()
}

impl Places {
    pub fn new(sites: &[Site], names: [String; 2], georeference: Option<&Georeference>) -> Self {
        let grid = |names: [String; 2], nodes: [Vec<f64>; 2], is_of_data| {
            let cells =
                on_nodes(sites, &nodes).filter(|_| sites.iter().all(|site| site.0.is_empty()))?;
            Some(Self {
                names,
                is_of_data,
                cells,
                count: nodes[0].len() * nodes[1].len(),
                nodes: Some(nodes),
            })
        };
        let of_data = |Georeference { axes, .. }: &Georeference| {
            grid(
                axes.each_ref().map(|axis| axis.name.clone()),
                axes.each_ref().map(|axis| axis.values.clone()),
                true,
            )
        };
        let formed = || {
            let nodes = [0, 1].map(|axis| {
                levels(&Vec::from_iter(
                    sites.iter().map(|site| position(site)[axis]),
                ))
                .0
            });
            let [across, up] = nodes.each_ref().map(Vec::len);
            let is_full =
                across * up == sites.len() || across.min(up) >= 3 && across * up <= 2 * sites.len();
            is_full.then(|| grid(names.clone(), nodes, false))?
        };
        georeference
            .and_then(of_data)
            .or_else(formed)
            .unwrap_or_else(|| Self {
                names: names.clone(),
                nodes: None,
                is_of_data: false,
                cells: (0..sites.len()).collect(),
                count: sites.len(),
            })
    }

    pub fn is_grid(&self) -> bool {
        self.nodes.is_some()
    }

    /// Adds their dimensions, and returns their variables and how many dimensions index them.
    pub fn define(
        &self,
        sites: &[Site],
        geographic: bool,
        georeference: Option<&Georeference>,
        dimensions: &mut Vec<(String, usize)>,
    ) -> (Vec<Variable>, usize) {
        let first = dimensions.len();
        let coordinate = |axis: usize, dimension: usize, values: Vec<f64>| {
            let attributes = describe::coordinate(axis, geographic, self.is_grid(), georeference);
            Variable::numbers(&self.names[axis], vec![dimension], attributes, values)
        };
        if let Some(nodes) = &self.nodes {
            dimensions.extend([1, 0].map(|axis| (self.names[axis].clone(), nodes[axis].len())));
            return (
                vec![
                    coordinate(1, first, nodes[1].clone()),
                    coordinate(0, first + 1, nodes[0].clone()),
                ],
                2,
            );
        }
        dimensions.push(("station".into(), sites.len()));
        let mut variables = Vec::from([0, 1].map(|axis| {
            coordinate(
                axis,
                first,
                sites.iter().map(|site| position(site)[axis]).collect(),
            )
        }));
        let mut attributes = vec![
            text("cf_role", "timeseries_id"),
            text("long_name", "station"),
        ];
        variables.push(match sites.iter().map(|site| site.0.len()).max() {
            Some(width @ 1..) => {
                dimensions.push(("name_length".into(), width));
                attributes.push(text("_Encoding", "utf-8"));
                let data = sites
                    .iter()
                    .flat_map(|site| site.0.bytes().chain(std::iter::repeat(0)).take(width))
                    .collect();
                Variable {
                    name: "station".into(),
                    dimensions: vec![first, first + 1],
                    attributes,
                    kind: CHAR,
                    data,
                }
            }
            _ => Variable::numbers(
                "place",
                vec![first],
                attributes[1..].to_vec(),
                (1..=sites.len()).map(|k| k as f64),
            ),
        });
        (variables, 1)
    }
}
