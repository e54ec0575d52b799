//! Flows on the sphere. Each is a sum of fixed flows with no divergence, whose
//! weights are parameters.

use super::Flow;
use super::splines::Row;
use crate::linalg::{Dual, Real};
use crate::mesh::sphere::{self, RADIUS, Vector};

/// The Legendre polynomials in a zonal flow.
pub const ZONAL_TERMS: usize = 5;

/// The degree of each harmonic of a stream function that goes up to `highest`.
/// Those of degree one are the solid rotation.
pub fn degrees(highest: usize) -> impl Iterator<Item = usize> {
    (2..=highest).flat_map(|degree| std::iter::repeat_n(degree, 2 * degree + 1))
}

/// P_l^m(z) / (1 − z²)^(m/2), which is a polynomial.
fn legendre<T: Real>(degree: usize, order: usize, z: T) -> T {
    let first: f64 = (0..order).map(|k| (2 * k + 1) as f64).product();
    // (l − m) P_l^m = (2l − 1) z P_(l−1)^m − (l + m − 1) P_(l−2)^m.
    let next = |[before, last]: [T; 2], l: usize| {
        let sum = z * last * (2 * l - 1) as f64 - before * (l + order - 1) as f64;
        [last, sum / (l - order) as f64]
    };
    (order + 1..=degree).fold([T::default(), first.into()], next)[1]
}

/// The real spherical harmonics of those degrees, each with a mean square of
/// one, and their slopes as the place moves along a tangent.
fn harmonics(highest: usize, place: Vector, tangent: Vector) -> Vec<Dual> {
    let [x, y, z] = [0, 1, 2].map(|k| Dual::new(place[k], tangent[k]));
    let mut all = Vec::new();
    for degree in 2..=highest {
        // The two parts of (x + iy)^m.
        let mut wave = [Dual::from(1.0), Dual::default()];
        for order in 0..=degree {
            let count = 1 + usize::from(order > 0);
            let factorials: f64 = (degree - order + 1..=degree + order)
                .map(|k| k as f64)
                .product();
            let norm = ((count * (2 * degree + 1)) as f64 / factorials).sqrt();
            let height = legendre(degree, order, z) * norm;
            all.extend(wave[..count].iter().map(|&part| part * height));
            wave = [wave[0] * x - wave[1] * y, wave[0] * y + wave[1] * x];
        }
    }
    all
}

/// The rows that give a flow's two components at a place. They act on the
/// weights of a zonal flow alone, or else on the velocity at the centre, the
/// spin, and the weights of any harmonics.
pub fn rows(flow: &Flow, highest: usize, pole: Vector, place: Vector) -> [Row; 2] {
    let tangents = sphere::tangents(place);
    let mut flows = Vec::new();
    if *flow == Flow::Zonal {
        // cos φ P_k(sin φ) to the east, at the latitude φ.
        flows.extend(
            (0..ZONAL_TERMS).map(|k| pole.cross(&place) * legendre(k, 0, pole.dot(&place))),
        );
    } else {
        let units = [([1.0, 0.0], 0.0), ([0.0, 1.0], 0.0), ([0.0; 2], 1.0)];
        flows.extend(
            units.map(|(velocity, spin)| RADIUS * sphere::rotation(velocity, spin).cross(&place)),
        );
    }
    if *flow == Flow::Splines {
        // n × ∇Y / √(l (l + 1)) has a mean square of one.
        let [first, second] = tangents.map(|tangent| harmonics(highest, place, tangent));
        flows.extend(degrees(highest).enumerate().map(|(k, l)| {
            (first[k].slope * tangents[1] - second[k].slope * tangents[0])
                / ((l * (l + 1)) as f64).sqrt()
        }));
    }
    tangents.map(|tangent| {
        flows
            .iter()
            .map(|flow| flow.dot(&tangent))
            .enumerate()
            .collect()
    })
}
