//! Several variables in the automatic model, and the wind as a vector.

use super::*;

/// The parts of a wind that blows from about the north.
fn wind(steps: usize) -> [Network; 2] {
    [(0, 0.0), (1, -5.0)].map(|(seed, mean)| {
        Network::laid_out(12, steps, 1)
            .drawn("", seed)
            .changed(|own| own.value = mean + 2.0 * own.value)
    })
}

fn save(
    folder: &Folder,
    name: &str,
    [first, second]: &[Network; 2],
    header: &str,
    cells: impl Fn(f64, f64) -> String,
) {
    let line = |(a, b): (&Reading, &Reading)| {
        format!(
            "S{},{},{},{},{}\n",
            a.station,
            a.x,
            a.y,
            a.time,
            cells(a.value, b.value)
        )
    };
    folder.write(
        name,
        format!(
            "station,x,y,time,{header}\n{}",
            String::from_iter(first.0.iter().zip(&second.0).map(line))
        ),
    );
}

fn degrees(u: f64, v: f64) -> f64 {
    (-u).atan2(-v).to_degrees().rem_euclid(360.0)
}

fn of_variable(table: &Table, variable: &str, column: &str) -> Vec<f64> {
    let each = table
        .text("variable")
        .unwrap()
        .into_iter()
        .zip(table.numbers(column).unwrap());
    each.filter(|own| own.0 == variable)
        .map(|own| own.1)
        .collect()
}

#[test]
fn a_speed_and_a_direction_give_the_forecasts_of_their_parts() {
    let (folder, wind) = (Folder::new(), wind(200));
    save(&folder, "parts.csv", &wind, "u,v", |u, v| {
        format!("{u},{v}")
    });
    save(&folder, "polar.csv", &wind, "speed,from", |u, v| {
        format!("{},{}", u.hypot(v), degrees(u, v))
    });
    let polar = "polar.csv --value speed --set data.direction=from";
    let [parts, derived] = ["parts.csv --value u,v", polar].map(|data| {
        let fit = folder.run(&format!("fit {data} --until 150 --out model.json"));
        assert!(flow_error(&fit) < 1.0, "{}", fit["derived"]);
        folder.run(&format!(
            "update model.json {} --from 151 --out model.json",
            &data[..9]
        ));
        folder.run("forecast model.json --steps 1 --quantiles 0.05,0.95 --out f.csv");
        folder.table("f.csv")
    });
    for part in ["u", "v"] {
        assert_near(
            part,
            &of_variable(&derived, part, "mean"),
            &of_variable(&parts, part, "mean"),
            0.01,
        );
    }
    folder.run("simulate model.json --steps 1 --members 2000 --noisy --quantiles 0.05,0.95 --out drawn.csv");
    for column in ["mean", "q05", "q95"] {
        let [closed, drawn] =
            [&derived, &folder.table("drawn.csv")].map(|table| of_variable(table, "speed", column));
        assert_near(column, &closed, &drawn, 0.25);
    }
    folder.run("report model.json --out report.html");
    let scored = folder.run(&format!("validate {polar} --train-until 120"));
    for (scores, variable) in
        scored["scores"]
            .as_array()
            .unwrap()
            .iter()
            .zip(["u", "v", "speed", "direction"])
    {
        let [rmse, persistence, coverage] =
            ["rmse", "persistence_rmse", "coverage90"].map(|key| scores[key].as_f64().unwrap());
        assert!(
            scores["variable"] == variable
                && rmse < persistence
                && (0.85..0.95).contains(&coverage),
            "{scores}"
        );
    }
}

#[test]
fn directions_alone_are_forecast_across_north() {
    let folder = Folder::new();
    save(&folder, "data.csv", &wind(150), "value", |u, v| {
        degrees(u, v).to_string()
    });
    let scores = &folder.run("validate data.csv --train-until 100 --out v.csv")["scores"][0];
    let table = folder.table("v.csv");
    let [mean, observed] = ["mean", "observed"].map(|name| table.numbers(name).unwrap());
    assert!(mean.len() == 49 * 12 && mean.iter().all(|own| (0.0..=360.0).contains(own)));
    let misses = Vec::from_iter(
        mean.iter()
            .zip(observed)
            .map(|(mean, observed)| (mean - observed + 180.0).rem_euclid(360.0) - 180.0),
    );
    let found = rmse(&misses, &vec![0.0; misses.len()]);
    assert_relative("rmse", &numbers(&scores["rmse"]), &[found], 1e-6);
    assert!(
        found < scores["climatology_rmse"].as_f64().unwrap() && found < 25.0,
        "{scores}"
    );
}

#[test]
fn one_variable_informs_another_in_other_units() {
    let (folder, [first, second]) = (Folder::new(), wind(100));
    // The correlation is 0.96, and the second variable is hidden at two stations.
    let rows = |(a, b): (&Reading, &Reading)| {
        let other = 1e5 + 300.0 * (0.96 * a.value + 0.28 * b.value);
        let hidden = u8::from(a.station < 2 && a.time > 50.0);
        format!(
            "S{0},{1},{2},{3},{4},,0\nS{0},{1},{2},{3},,{other},{hidden}\n",
            a.station, a.x, a.y, a.time, a.value
        )
    };
    folder.write(
        "data.csv",
        format!(
            "station,x,y,time,a,b,test\n{}",
            String::from_iter(first.0.iter().zip(&second.0).map(rows))
        ),
    );
    let [alone, both] = ["b", "a,b"].map(|value| {
        folder.run(&format!(
            "validate data.csv --value {value} --test-column test"
        ))
    });
    assert_near(
        "correlation",
        &numbers(&both["fit"]["parameters"]["correlation"])[1..2],
        &[0.96],
        0.03,
    );
    let [alone, both] = [alone, both].map(|own| own["scores"][0].clone());
    assert!(
        both["rmse"].as_f64().unwrap() < 0.6 * alone["rmse"].as_f64().unwrap(),
        "{both} beside {alone}"
    );
}
