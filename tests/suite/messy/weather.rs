//! Weather that looks like a fault to a test with no model.

use super::*;

fn faults(network: &Network, settings: &str) -> Vec<driftfield::Fault> {
    driftfield::check(&network.data(), &config(settings))
        .unwrap()
        .faults
}

/// A slow field, whose stations' own pasts say more than their neighbours do.
const SLOW: &str = "parameters.c=60 parameters.gamma=[60,20]";

#[test]
fn a_clouds_edge_after_a_calm_hour_is_forecast_from() {
    // After step 100, bands of cloud with sharp edges cross a plant that had seen none.
    let network = Network::laid_out(60, 160, 1).drawn(SLOW, 1).changed(|own| {
        let along = (own.x + 0.3 * own.y - 9.0 * (own.time - 100.0)) / 40.0;
        own.value = 1.0 + 0.01 * own.value - 0.6 * f64::from(along < 0.0 && along.sin() < 0.0);
    });
    let split = driftfield::Split::Rolling("99".into(), vec![1]);
    // With parameters that follow, one reading can change when they turn, which would hide its own effect.
    let [default, ignoring] = ["set-aside", "ignore"].map(|outliers| {
        let config = config(&format!("model.adapt=none model.outliers={outliers}"));
        driftfield::validate(&network.data(), &config, &split)
            .unwrap()
            .scores[0]
            .rmse
    });
    assert!(default < 1.02 * ignoring, "{default} beside {ignoring}");
}

#[test]
fn an_exposed_station_is_kept() {
    for seed in 0..5 {
        let valley = Network::laid_out(40, 80, seed).drawn(SLOW, seed);
        let aloft = Network::laid_out(40, 80, seed).drawn(SLOW, seed + 50);
        let mut network = valley.clone();
        for (own, above) in network
            .0
            .iter_mut()
            .zip(&aloft.0)
            .filter(|own| own.0.station < 2)
        {
            own.value = 6.0 + 1.5 * own.value + 3.0 * above.value;
        }
        let found = faults(&network, "");
        assert!(
            found.iter().all(|fault| !fault.set_aside),
            "{seed}: {found:?}"
        );
    }
}

#[test]
fn a_calm_is_not_stuck() {
    let network = Network::new(20, 120, 2);
    let is_calm = |own: &Reading| own.station == 4 && (50.0..70.0).contains(&own.time);
    let tenths = |value: f64| (10.0 * value).round() / 10.0;
    let speeds = network.changed(|own| {
        own.value = if is_calm(own) {
            0.0
        } else {
            (0.5 * own.value).exp()
        }
    });
    let parts = network.changed(|own| {
        own.value = if is_calm(own) {
            -0.0
        } else {
            tenths(own.value)
        }
    });
    for network in [speeds, parts] {
        let found = faults(&network, "");
        assert!(
            found
                .iter()
                .all(|fault| !fault.set_aside && fault.kind != "stuck"),
            "{found:?}"
        );
    }
}

#[test]
fn a_large_clean_network_has_no_faults() {
    for (seed, settings) in (0..6).zip(["", SLOW].iter().cycle()) {
        let network = Network::laid_out(100 + 20 * seed as usize, 60, seed).drawn(settings, seed);
        assert_eq!(faults(&network, ""), [], "{seed}");
    }
}

#[test]
fn a_faults_size_is_in_the_readings_own_unit() {
    let network = Network::new(25, 120, 3).changed(|own| {
        let is_faulty = own.station == 7 && own.time >= 70.0;
        own.value = 1000.0 + 10.0 * own.value + 50.0 * f64::from(is_faulty);
    });
    for transform in ["none", "log", "sqrt"] {
        let found = faults(&network, &format!("model.transform={transform}"));
        let size: f64 = found[0]
            .description
            .split(' ')
            .nth(2)
            .unwrap()
            .parse()
            .unwrap();
        assert_near(&found[0].description, &[size], &[50.0], 4.0);
    }
}
