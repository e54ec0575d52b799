//! Dividing rows among ranks, with each rank's part made in turn by one
//! process.

use std::io::Cursor;

use rand::RngExt;
use serde_json::Value;

use crate::communicator::Communicator;
use crate::io::share::{json, lines, outline};
use crate::linalg::stream;

fn ranks(size: usize) -> impl Iterator<Item = Communicator> {
    (0..size).map(move |rank| Communicator { rank, size })
}

#[test]
fn an_item_is_in_its_owners_share() {
    for (comm, count) in (1..9)
        .flat_map(ranks)
        .flat_map(|comm| (1..30).map(move |count| (comm, count)))
    {
        assert!(
            comm.share(count)
                .all(|item| comm.owner(item, count) == comm.rank)
        );
    }
}

#[test]
fn order_statistics_are_those_of_a_sort() {
    let mut random = stream(1, 0);
    let mut values: Vec<f64> = (0..200)
        .map(|_| random.random_range(-1.0..1.0) * 10_f64.powi(random.random_range(-300..300)))
        .collect();
    values.extend([0.0, 0.0, values[0], f64::MAX, f64::MIN, f64::MIN_POSITIVE]);
    let find =
        |positions: &[usize]| Communicator::ALONE.order_statistics(values.clone(), positions);
    let together = find(&Vec::from_iter(0..values.len()));
    let singly = Vec::from_iter((0..values.len()).flat_map(|k| find(&[k])));
    values.sort_by(f64::total_cmp);
    assert_eq!(together, values);
    assert_eq!(singly, values);
}

#[test]
fn each_row_of_a_text_goes_whole_to_one_rank_with_its_line() {
    let remarks = [
        "plain",
        "\"two\nlines\"",
        "5\" of rain",
        "\"a \"\"quoted\"\"\n\nword\"",
        "\"\"",
    ];
    let mut random = stream(2, 0);
    let mut text = String::from("number,remark\n");
    let mut expected = Vec::new();
    for row in 0..900 {
        expected.push((text.lines().count() + 1, row.to_string()));
        text += &format!(
            "{row},{}\n{}",
            remarks[random.random_range(0..5)],
            "\n".repeat(row % 7 / 6)
        );
    }
    for size in [1, 2, 3, 7, 40] {
        let mut found = Vec::new();
        for comm in ranks(size) {
            let (own, gap) = lines::cut(text.as_bytes(), text.len(), comm).unwrap();
            assert!(own.len() < text.len() / size + text.len() / 6);
            let gap = crate::io::builder::SkippedLines {
                comm: Communicator::ALONE,
                ..gap
            };
            let context = crate::io::csv::Context {
                gap,
                ..Default::default()
            };
            let table = crate::io::csv::read("text", own.as_slice(), context).unwrap();
            let rows = (0..table.rows())
                .map(|row| table.lines.of(row))
                .zip(table.text("number").unwrap());
            found.extend(rows.filter(|row| comm.rank == 0 || row.0 > gap.after));
        }
        assert_eq!(found, expected, "{size} ranks");
    }
}

#[test]
fn a_sifted_model_lacks_only_the_other_rows() {
    let mut whole: Value =
        serde_json::from_str(include_str!("../../tests/fixtures/v2-flow.json")).unwrap();
    let record = &mut whole["model"]["sample"]["record"];
    record["covariates"] = vec![record["values"].clone(); 2].into();
    record["replicates"] = vec![r#"a "values":[1, \"#].into();
    record["places"][1]["name"] = r#"Cork, [east], "a,b" \, }"#.into();
    let rows = record["values"].as_array().unwrap().len();
    let text = serde_json::to_string_pretty(&whole).unwrap();
    let file = || Cursor::new(text.as_bytes());
    let keeps = [0..0, 0..1, 0..rows, 3..9, 5..5, rows - 1..rows];
    let cases = [1, 7, 60, 500, 1 << 20].map(|length| keeps.clone().map(|keep| (length, keep)));
    for (length, keep) in cases.into_iter().flatten() {
        let own = |comm: Communicator| comm.share(text.len().div_ceil(length));
        let outline: Vec<_> = ranks(3)
            .flat_map(|comm| outline::blocks(file(), own(comm), length).unwrap())
            .collect();
        let wanted = |list, k: usize| {
            if list == json::List::Rows {
                keep.contains(&k)
            } else {
                k % 2 == 1
            }
        };
        let sifted = json::sift(file(), &outline, wanted).unwrap();
        let mut expected = whole.clone();
        for column in ["stamps", "values", "covariates/0", "covariates/1"] {
            let column = expected
                .pointer_mut(&format!("/model/sample/record/{column}"))
                .unwrap();
            *column = column.as_array().unwrap()[keep.clone()].into();
        }
        let places = &mut expected["model"]["sample"]["record"]["places"];
        *places = places
            .as_array()
            .unwrap()
            .iter()
            .skip(1)
            .step_by(2)
            .cloned()
            .collect();
        assert_eq!(
            serde_json::from_slice::<Value>(&sifted.text).unwrap(),
            expected
        );
        let checksum = crc32fast::hash(whole["model"].to_string().replace(' ', "").as_bytes());
        assert_eq!((sifted.rows, sifted.checksum.value()), (rows, checksum));
    }
}
