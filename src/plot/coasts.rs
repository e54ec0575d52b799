//! The world's coasts, from Natural Earth's land at 1:50 million, which is in the public domain.

use crate::mesh::{Bounds, Point};

/// Longitudes and latitudes in 180ths of a degree, as little-endian pairs of 16 bits. The least such
/// number parts one line from the next. `meshes/coasts.py` writes the file.
const COASTS: &[u8] = include_bytes!("coasts.bin");
const PER_DEGREE: f64 = 180.0;
/// The lines are good to a few kilometres, so a map that spans fewer degrees than this has none.
const NARROWEST: f64 = 1.0;

/// The stretches of coast inside a box, whose longitudes may run past 180.
pub fn within(Bounds { low, high }: Bounds) -> Vec<Vec<Point>> {
    if (0..2).all(|axis| high[axis] - low[axis] < NARROWEST) {
        return Vec::new();
    }
    let point = |&[a, b, c, d]: &[u8; 4]| {
        let pair = [[a, b], [c, d]].map(i16::from_le_bytes);
        let [lon, lat] = pair.map(|own| f64::from(own) / PER_DEGREE);
        let point = [low[0] + (lon - low[0]).rem_euclid(360.0), lat];
        (pair[0] != i16::MIN && point[0] <= high[0] && (low[1]..=high[1]).contains(&lat))
            .then_some(point)
    };
    let points = Vec::from_iter(COASTS.as_chunks().0.iter().map(point));
    let joined = |a: &Option<Point>, b: &Option<Point>| {
        a.zip(*b).is_some_and(|(a, b)| (a[0] - b[0]).abs() < 180.0)
    };
    let stretches = points.chunk_by(joined).filter(|own| own.len() > 1);
    stretches
        .map(|own| own.iter().flatten().copied().collect())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn iceland_has_one_coast_at_either_longitude_and_the_sahara_none() {
        for turn in [0.0, 360.0] {
            let found = within(Bounds {
                low: [turn - 26.0, 63.0],
                high: [turn - 12.0, 67.0],
            });
            let longest = found.iter().max_by_key(|own| own.len()).unwrap();
            let [width, height] = Bounds::of(longest.iter().copied()).sides();
            assert!(
                (width - 11.0).abs() < 0.3 && (height - 3.1).abs() < 0.2,
                "{width} {height}"
            );
        }
        assert!(
            within(Bounds {
                low: [0.0, 20.0],
                high: [20.0, 28.0]
            })
            .is_empty()
        );
    }
}
