//! Special functions against mpmath at 40 digits.

use super::assert_close;
use crate::linalg::Dual;
use crate::linalg::special::{log_gamma, normal_cdf, normal_quantile};

#[test]
fn the_normal_quantile_is_accurate_in_both_tails() {
    for (p, z) in [
        (1e-300, -37.0470962993612),
        (1e-100, -21.273453560965326),
        (1e-12, -7.034483825301132),
        (0.001, -3.0902323061678136),
        (0.05, -1.6448536269514726),
        (0.4, -0.2533471031357997),
        (0.5, 0.0),
        (0.5000001, 2.506628273311648e-7),
        (0.975, 1.9599639845400538),
        (0.999999999, 5.9978070196016375),
    ] {
        assert_close("quantile", [normal_quantile(p)], [z], 1e-15);
    }
}

#[test]
fn the_normal_distribution_function_is_accurate_far_into_the_tail() {
    for (z, p) in [
        (-20.0, 2.7536241186062337e-89),
        (-6.0, 9.86587645037698e-10),
        (-1.5, 0.06680720126885807),
        (-0.8, 0.21185539858339666),
        (0.3, 0.6179114221889527),
        (2.0, 0.9772498680518208),
    ] {
        assert_close("probability", [normal_cdf(z)], [p], 2e-13);
    }
}

#[test]
fn the_slope_of_log_gamma_is_digamma() {
    for (x, value, slope) in [
        (0.001, 6.907178885383853, -1000.5755719318103),
        (0.3, 1.0957979948180756, -3.502524222200133),
        (2.5, 0.2846828704729192, 0.7031566406452432),
        (11.9, 17.25847745059552, 2.4339335368825377),
        (150.0, 600.0094705553274, 5.007298257075679),
    ] {
        let found = log_gamma(Dual::new(x, 1.0));
        assert_close("log gamma", [found.value], [value], 1e-15);
        assert_close("digamma", [found.slope], [slope], 1e-14);
    }
}
