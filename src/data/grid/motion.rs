//! The flows that a grid's fields can move with.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Flow, Lattice};
use crate::data::Wind;
use crate::mesh::Point;

/// A tracked flow is the mean of those between this many frames, the last of which is the origin.
pub const TRACKED_FRAMES: usize = 3;

/// A flow that is fitted to the images themselves. The components are
/// stationary in the coordinates that move with it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Motion {
    Steady(Arc<Flow>),
    /// Found afresh at each origin, over a window of this many cells. With too
    /// few frames it is the usual velocity, in cells a step.
    Tracked {
        window: f64,
        usual: Point,
        /// Files before version 6 lack it. Their parameters were estimated along a flow of one scale.
        #[serde(default)]
        pyramid: bool,
    },
    Steered(Steering),
}

/// A supplied wind, scaled and turned.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Steering {
    pub wind: Arc<Wind>,
    /// How far a unit of wind carries a field in a step: along the wind, and to
    /// its right.
    pub carry: Point,
}

impl Motion {
    pub fn tracked(window: f64, usual: Point) -> Self {
        Self::Tracked {
            window,
            usual,
            pyramid: true,
        }
    }
}

impl Steering {
    /// The flow of the transition into a step of the record.
    pub fn flow(&self, lattice: &Lattice, step: i64) -> Flow {
        let [along, right] = self.carry;
        let nodes = Vec::from_iter(Flow::nodes(lattice.shape).map(|node| lattice.point(node)));
        let in_cells = |[east, north]: Point| {
            [
                (along * east + right * north) / lattice.spacing[0],
                (along * north - right * east) / lattice.spacing[1],
            ]
        };
        let winds = self.wind.at(self.wind.leading_to(step), &nodes);
        Flow {
            shape: lattice.shape,
            velocities: winds.into_iter().map(in_cells).collect(),
        }
    }
}
