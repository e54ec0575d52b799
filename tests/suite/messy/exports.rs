//! The exports of data services, and clocks that change, each beside a plain table of the same readings.

use super::*;

const SITES: usize = 4;

fn readings() -> Network {
    Network::new(SITES, 24, 1).changed(|own| {
        [own.x, own.y, own.value] = [
            (own.x).round() / 100.0,
            (own.y).round() / 100.0,
            (100.0 * own.value).round(),
        ]
    })
}

/// The log-likelihood of a folder with a file for each site, and that of the plain table.
fn both(file: impl Fn(&Reading, &Network) -> String, options: &str) -> [f64; 2] {
    let (folder, all) = (Folder::new(), readings());
    let plain = |own: &Reading| {
        format!(
            "{},{},2020-06-01T{:02}:00Z,{}",
            own.x, own.y, own.time, own.value
        )
    };
    folder.write("plain.csv", all.text("lon,lat,time,value", plain));
    std::fs::create_dir(folder.path("sites")).unwrap();
    for first in &all.0[..SITES] {
        folder.write(
            &format!("sites/{}.csv", first.station),
            file(first, &all.only(|own| own.station == first.station)),
        );
    }
    let listed = |own: &Reading| {
        format!(
            "{:05} 19500101 20240101  44  {}  {}  Bad Ort  Hessen",
            own.station + 1,
            own.y,
            own.x
        )
    };
    let header = "Stations_id von_datum bis_datum Stationshoehe geoBreite geoLaenge Stationsname Bundesland\n----------- ---------";
    folder.write(
        "list.txt",
        Network(all.0[..SITES].to_vec()).text(header, listed),
    );
    [format!("sites {options}"), "plain.csv".into()].map(|data| loglik(&folder, &data))
}

#[track_caller]
fn assert_read(file: impl Fn(&Reading, &Network) -> String, options: &str) {
    let [found, expected] = both(file, options);
    assert_relative("loglik", &[found], &[expected], 1e-9);
}

#[test]
fn nsrdb_files_have_their_site_and_their_zone() {
    let file = |site: &Reading, own: &Network| {
        // Each site has another zone.
        let head = format!(
            "Source,Location ID,City,Latitude,Longitude,Time Zone\nNSRDB,7{},-,{},{},{}\nYear,Month,Day,Hour,Minute,DNI,GHI",
            site.station, site.y, site.x, site.station
        );
        let hour = |own: &Reading| own.time as usize + own.station;
        own.text(&head, |own| {
            format!(
                "2020,6,{},{},0,5,{}",
                1 + hour(own) / 24,
                hour(own) % 24,
                own.value
            )
        })
    };
    assert_read(file, "");
    assert_read(file, "--value GHI");
}

#[test]
fn pvgis_files_end_before_their_legend() {
    let file = |site: &Reading, own: &Network| {
        let head = format!(
            "Latitude (decimal degrees):\t{}\nLongitude (decimal degrees):\t{}\n\nSlope: 30 deg. \ntime,P,G(i),T2m",
            site.y, site.x
        );
        own.text(&head, |own| {
            format!("20200601:{:02}00,{},1.5,20", own.time, own.value)
        }) + "\nP: PV system power (W)\n"
    };
    assert_read(file, "");
}

#[test]
fn cams_periods_are_stamped_with_their_starts() {
    let file = |site: &Reading, own: &Network| {
        let head = format!(
            "# Coding: utf-8\n# Title: CAMS Radiation Service\n# Latitude (positive North, ISO 19115): {}\n# Longitude (positive East, ISO 19115): {}\n\
             # Time reference: Universal time (UT)\n#\n# Observation period;TOA;Clear sky GHI;GHI",
            site.y, site.x
        );
        own.text(&head, |own| {
            format!(
                "2020-06-01T{0:02}:00:00.0/2020-06-01T{0:02}:59:00.0;9;8;{1}",
                own.time, own.value
            )
        })
    };
    assert_read(file, "");
}

#[test]
fn dwd_files_are_placed_by_the_services_list() {
    let line = |own: &Reading| {
        format!(
            "{:11};20200601{:02}00;    3;-999;{:7};eor",
            own.station + 1,
            own.time,
            own.value
        )
    };
    for named in [
        "",
        " --set data.time=MESS_DATUM --set data.station=STATIONS_ID",
    ] {
        assert_read(
            |_, own| own.text("STATIONS_ID;MESS_DATUM;  QN;DS_10;GS_10;eor", line),
            &format!("--stations list.txt{named}"),
        );
    }
}

#[test]
fn an_hour_that_comes_twice_or_is_skipped_is_summer_time() {
    let (folder, network) = (Folder::new(), Network::new(SITES, 40, 1));
    network.save(&folder, "plain.csv");
    // Central Europe's clocks change at 01:00 UTC on these days.
    for (month, day, offsets) in [(10, 30, [2, 1]), (3, 27, [1, 2])] {
        let line = |own: &Reading| {
            let hour = own.time as usize + offsets[usize::from(own.time >= 25.0)];
            format!(
                "S{},{},{},2021-{month:02}-{} {:02}:00,{}",
                own.station,
                own.x,
                own.y,
                day + hour / 24,
                hour % 24,
                own.value
            )
        };
        folder.write("local.csv", network.text("station,x,y,time,value", line));
        assert_relative(
            "loglik",
            &[loglik(&folder, "local.csv")],
            &[loglik(&folder, "plain.csv")],
            1e-9,
        );
    }
    folder.run(&format!(
        "fit local.csv --fix all --out model.json {}",
        flags(FIELD)
    ));
    folder.run("forecast model.json --steps 1 --out f.csv");
    assert_eq!(
        folder.table("f.csv").text("time").unwrap()[0],
        "2021-03-28 18:00:00"
    );
}
