use rand::RngExt;

use super::*;

use crate::fem::Space;
use crate::linalg::stream;
use crate::mesh::geometry::{distance, signed_area};
use crate::mesh::{Point, Polygon};

fn smallest_angle(mesh: &Mesh) -> f64 {
    let angle = |[a, b, c]: [Point; 3]| {
        (2.0 * signed_area([a, b, c]) / (distance(a, b) * distance(a, c)))
            .asin()
            .to_degrees()
    };
    let corners = (0..mesh.triangles().len()).map(|t| mesh.corners(t));
    corners
        .flat_map(|[a, b, c]| [[a, b, c], [b, c, a], [c, a, b]])
        .map(angle)
        .fold(90.0, f64::min)
}

#[test]
fn meshes_of_random_stations_are_sound_and_the_same_in_any_units() {
    for seed in 0..8 {
        let mut random = stream(seed, 0);
        let flatness = [1.0, 0.3, 0.0][seed as usize % 3];
        let places: Vec<Point> = (0..random.random_range(2..60))
            .map(|_| [random.random(), flatness * random.random::<f64>()])
            .collect();
        let range = random.random_range(0.3..3.0);
        let speed = random.random_range(0.0..0.4);
        let [mesh, rescaled] = [(1.0, 0.0), (1609.0, 5e5)].map(|(scale, offset)| {
            let field = Scales {
                velocity: [speed * scale, 0.0],
                decay: 5.0,
                ..Scales::at_rest(range * scale)
            };
            let places: Vec<Point> = places
                .iter()
                .map(|p| p.map(|x| offset + scale * x))
                .collect();
            mesh_for(Plane::default().nodes(500), &places, field)
        });
        assert!(
            smallest_angle(&mesh) > 20.0,
            "seed {seed}: {}",
            smallest_angle(&mesh)
        );
        assert_eq!(mesh.triangles(), rescaled.triangles(), "seed {seed}");

        // The projector reproduces a linear function.
        let projector =
            crate::fem::Projector::from(Plane::default().projector(&mesh, &places).unwrap());
        let read = (0..places.len()).map(|site| {
            projector
                .probe(site)
                .read(|i| mesh.nodes()[i][0] - 2.0 * mesh.nodes()[i][1])
        });
        assert_close(
            "projection",
            read,
            places.iter().map(|p| p[0] - 2.0 * p[1]),
            1e-12,
        );
    }
}

#[test]
fn a_boundary_with_a_hole_is_meshed_exactly() {
    let square = |low: f64, high: f64| {
        Bounds {
            low: [low; 2],
            high: [high; 2],
        }
        .corners()
        .to_vec()
    };
    let plane = Plane {
        boundary: Some(vec![Polygon {
            rings: vec![square(0.0, 10.0), square(4.0, 6.0)],
        }]),
        max_edge: Some(0.5),
        ..Plane::default()
    };
    let space = Space::new(
        mesh_for(plane, &square(1.0, 9.0), Scales::at_rest(4.0)).into(),
        None,
    );
    assert_close("area", [space.mass.iter().sum()], [96.0], 1e-9);
    assert!(smallest_angle(&space.mesh) > 20.0);
    let holds = |place: Point| Plane::default().projector(&space.mesh, &[place]).is_ok();
    assert!(holds([1.0, 1.0]) && !holds([5.0, 5.0]));
}

#[test]
fn a_triangle_has_its_area_perimeter_and_distances() {
    let triangle = Polygon {
        rings: vec![vec![[0.0, 0.0], [0.0, 3.0], [4.0, 0.0]]],
    };
    assert_eq!(triangle.measure(), (6.0, 12.0));
    let distances =
        [[1.0, 1.0], [2.0, -0.5], [-3.0, -4.0], [4.0, 3.0]].map(|p| triangle.distance(p));
    assert_close("distance", distances, [0.0, 0.5, 5.0, 2.4], 1e-15);
    let point = Polygon::hull(vec![[1.0, 1.0]; 3]);
    assert_eq!(point.measure(), (0.0, 0.0));
    assert_eq!(point.distance([4.0, 5.0]), 5.0);
}

#[test]
fn a_hole_may_touch_a_sloping_outline_but_not_cross_it() {
    let with_corner = |corner: Point| Polygon {
        rings: vec![
            vec![[0.0, 0.0], [3.0, 0.0], [3.0, 1.0]],
            vec![corner, [2.0, 0.1], [2.0, 0.2]],
        ],
    };
    // In binary, this corner lies just outside the edge.
    assert_eq!(with_corner([0.96, 0.32]).crossing(), None);
    let [x, y] = with_corner([0.96, 0.33]).crossing().unwrap();
    assert_close("crossing", [y], [x / 3.0], 1e-15);
}

#[test]
fn a_region_far_wider_than_the_data_is_refused() {
    let square = |side: f64| {
        Bounds {
            low: [0.0; 2],
            high: [side; 2],
        }
        .corners()
        .to_vec()
    };
    let within = |side: f64| Plane {
        boundary: Some(vec![Polygon {
            rings: vec![square(side)],
        }]),
        ..Plane::default()
    };
    for plane in [
        within(1e6),
        within(1e200),
        Plane {
            margin: Some(1e100),
            ..Plane::default()
        },
    ] {
        let mesh = try_mesh(plane, &square(1.0), Scales::at_rest(1.0));
        assert!(
            mesh.unwrap_err()
                .to_string()
                .contains("in the data's units")
        );
    }
}

#[test]
fn a_stored_mesh_is_checked_and_a_sound_one_comes_back_identical() {
    let mesh = Mesh::read(concat!(env!("CARGO_MANIFEST_DIR"), "/meshes/ireland.msh")).unwrap();
    assert_eq!(
        serde_json::from_str::<Mesh>(&serde_json::to_string(&mesh).unwrap()).unwrap(),
        mesh
    );
    assert_eq!(
        rmp_serde::from_slice::<Mesh>(&rmp_serde::to_vec(&mesh).unwrap()).unwrap(),
        mesh
    );

    for (triangles, complaint) in [
        ("[]", "no triangles"),
        ("[[0,1,4]]", "triangle 1 uses a node that does not exist"),
        ("[[0,1,2],[0,1,3]]", "triangle 2 has no area"),
        ("[[0,1,2],[1,3,2],[0,1,2]]", "listed twice"),
        ("[[1,3,2]]", "belongs to no triangle"),
    ] {
        let stored = format!(r#"{{"nodes":[[0,0],[1,0],[0,1],[2,0]],"triangles":{triangles}}}"#);
        let message = serde_json::from_str::<Mesh>(&stored)
            .unwrap_err()
            .to_string();
        assert!(message.contains(complaint), "{triangles}: {message}");
    }
}
