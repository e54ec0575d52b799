//! The automatic model gives back the field that a record was drawn from.

use std::f64::consts::TAU;

use super::*;

#[track_caller]
fn assert_recovered(fit: &Value) {
    let choices = &fit["choices"];
    assert!(
        choices.to_string().contains("No second drifting field"),
        "{choices}"
    );
    assert_near("range", &numbers(&fit["derived"]["range"]), &[50.0], 10.0);
    assert!(flow_error(fit) < 1.0, "{}", fit["derived"]);
}

#[test]
fn no_second_field_stands_in_for_the_orders() {
    for seed in 0..2 {
        assert_recovered(&Network::new(25, 120, seed).fit(""));
    }
}

#[test]
fn a_strong_cycle_is_the_means_and_not_a_fields() {
    let cycle = |own: &mut Reading| own.value += 3.0 * (TAU * own.time / 12.0).sin();
    let fit = Network::new(25, 120, 2).changed(cycle).fit("");
    assert!(
        fit["choices"].to_string().contains("cycle of 12.00 "),
        "{fit}"
    );
    assert_recovered(&fit);
}

#[test]
fn an_offset_changes_nothing_but_the_mean() {
    let network = Network::new(16, 70, 3);
    let offset = |own: &Reading| 2.0 * (own.x + own.time * own.time).sin();
    let shifted = network.changed(|own| own.value += offset(own)).table();
    let shifted = shifted
        .with_numbers("known", network.column(offset))
        .unwrap();
    let split = driftfield::Split::Rolling("54".into(), vec![1, 2]);
    let scores = |data: Data, settings: &str| {
        let found = driftfield::validate(&data, &config(settings), &split).unwrap();
        Vec::from_iter(found.scores.iter().flat_map(|own| [own.rmse, own.crps]))
    };
    assert_relative(
        "scores",
        &scores(Data::new(shifted), "data.offset=known"),
        &scores(network.data(), ""),
        1e-6,
    );
}
