//! The Equal Earth projection of Šavrič, Patterson and Jenny (2019), for maps
//! of the globe.

use crate::mesh::{Bounds, Point};

#[derive(Clone, Copy)]
pub struct EqualEarth {
    /// The longitude down the middle of the map.
    middle: f64,
}

impl EqualEarth {
    /// Its middle is Greenwich or the date line, unless the longitudes need another.
    pub fn holding(Bounds { low, high }: Bounds) -> Self {
        let holds = |middle: &f64| middle - 180.0 <= low[0] && high[0] <= middle + 180.0;
        let usual = [0.0, 180.0].into_iter().find(holds);
        Self {
            middle: usual.unwrap_or(((low[0] + high[0]) / 2.0).round()),
        }
    }

    /// The south end of every other meridian, with its name.
    pub fn labels(self) -> [(Point, String); 3] {
        [-120.0, 0.0, 120.0].map(|east| {
            let lon = self.middle + east;
            let name = match lon.rem_euclid(360.0) {
                east @ (0.0 | 180.0) => format!("{east}°"),
                east @ ..180.0 => format!("{east}°E"),
                east => format!("{}°W", 360.0 - east),
            };
            (self.project([lon, -90.0]), name)
        })
    }

    /// A position off the map is moved to its edge.
    pub fn project(self, [lon, lat]: Point) -> Point {
        const COEFFICIENTS: [(i32, f64); 4] =
            [(1, 1.340264), (3, -0.081106), (7, 0.000893), (9, 0.003796)];
        let ratio = 0.75_f64.sqrt();
        // sin θ = (√3/2) sin φ, y is a polynomial in θ, and x = 2λ cos θ / (√3 y′).
        let angle = (ratio * lat.clamp(-90.0, 90.0).to_radians().sin()).asin();
        let y = COEFFICIENTS
            .iter()
            .map(|&(power, a)| a * angle.powi(power))
            .sum();
        let slope: f64 = COEFFICIENTS
            .iter()
            .map(|&(power, a)| f64::from(power) * a * angle.powi(power - 1))
            .sum();
        let across = (lon - self.middle).clamp(-180.0, 180.0).to_radians();
        [across * angle.cos() / (ratio * slope), y]
    }

    pub fn bounds(self) -> Bounds {
        Bounds::of(self.graticule().into_iter().flatten())
    }

    /// Meridians every 60°, and parallels every 30°.
    pub fn graticule(self) -> Vec<Vec<Point>> {
        let at =
            |east: i32, north: i32| self.project([self.middle + f64::from(east), north.into()]);
        let meridians = (-3..=3).map(|k| (-30..=30).map(|j| at(60 * k, 3 * j)).collect());
        let parallels = (-3..=3).map(|k| vec![at(-180, 30 * k), at(180, 30 * k)]);
        meridians.chain(parallels).collect()
    }
}
