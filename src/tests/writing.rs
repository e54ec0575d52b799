//! Dates and numbers as text, against chrono and against the standard library.

use chrono::Datelike;
use proptest::prelude::*;

use crate::data::table::{Evidence, Mark, Notation};
use crate::data::time::{Calendar, Date, DateOrder, Style, Written};

const CALENDARS: [Calendar; 5] = [
    Calendar::Gregorian,
    Calendar::Julian,
    Calendar::NoLeap,
    Calendar::AllLeap,
    Calendar::Day360,
];

fn seeded() -> ProptestConfig {
    ProptestConfig {
        cases: 2000,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

#[test]
fn the_julian_calendar_gave_way_on_the_fourth_of_october_1582() {
    let date = |day| Date {
        year: 1582,
        month: 10,
        day,
    };
    assert_eq!(
        Calendar::Julian.days(date(5)),
        Calendar::Gregorian.days(date(15))
    );
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn days_are_numbered_in_each_calendar(days in -700_000_i64..2_000_000) {
        let peer = chrono::DateTime::from_timestamp(86_400 * days, 0).unwrap();
        prop_assert_eq!(Calendar::Gregorian.date(days), Date { year: peer.year(), month: peer.month(), day: peer.day() });
        for calendar in CALENDARS {
            prop_assert_eq!(calendar.days(calendar.date(days)), Some(days));
            prop_assert!(calendar.date(days) < calendar.date(days + 1));
        }
    }

    #[test]
    fn a_time_that_is_written_reads_back(seconds in -1e10_f64..1e10, quarters in -48..=56, kind in 0_usize..5) {
        let style = Style::Dates { separator: Some(' '), offset: Some(900 * quarters), zone: None, calendar: CALENDARS[kind] };
        prop_assert_eq!(style.bound("", &style.write(seconds.round())).unwrap()[0], seconds.round());
    }

    #[test]
    fn no_text_makes_a_parser_panic(cell in "([0-9]{1,4}|[-+:/., 'TZ_é\u{2212}\u{a0}]|UTC|PM|Mar|e){0,12}") {
        for order in [DateOrder::Dmy, DateOrder::Mdy, DateOrder::Ymd] {
            let time = Written::parse(&cell, order).and_then(|written| written.local(Calendar::Gregorian));
            prop_assert!(time.is_none_or(f64::is_finite));
        }
        let evidence = Evidence::of([cell.as_str()].into_iter());
        let found = evidence.notation(evidence, Some(b',')).parse(&cell);
        prop_assert!(cell.parse::<f64>().ok().filter(|x| x.is_finite()).is_none_or(|plain| found == Some(plain)));
    }

    #[test]
    fn thousands_are_read_in_each_notation(millions in 1_u32..1000, thousands in 0_u32..1000, units in 0_u32..1000) {
        let expected = -f64::from(1_000_000 * millions + 1000 * thousands + units) - 0.25;
        for (mark, [between, decimal]) in [(Mark::Point, [",", "."]), (Mark::Comma, [".", ","]), (Mark::Comma, [" ", ","])] {
            let cell = format!("-{millions}{between}{thousands:03}{between}{units:03}{decimal}25");
            let found = Evidence::of([cell.as_str()].into_iter()).own_notation().unwrap();
            prop_assert_eq!([found, Notation::default().with_decimal(mark)].map(|own| own.parse(&cell)), [Some(expected); 2]);
        }
    }
}
