//! The config file, the short texts of its settings, the command line, and what Linux tells of the machine.
//!
//! A single line is tried as each kind of short text, and more lines as a config. What follows a
//! first line `machine` is the text of each of the kernel's files. The lines after a first line
//! `hibridge` are arguments, which are parsed and not run.
#![no_main]

use std::cmp::Ordering;
use std::collections::HashMap;
use std::{env, fs};

use clap::Parser;
use hibridge::cli::Cli;
use hibridge::config::environment::{Values, expand_in};
use hibridge::config::{Config, Interval};
use hibridge::links::{http, xmpp};
use hibridge::monitors::own::machine::Machine;
use hibridge::monitors::threshold::Threshold;
use serde_json::Value;

/// All that could end a quoted value, begin another or pass for a reference.
const AWKWARD: &str = "\"'\\\n- a: ${B} #é";

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Some(text) = text.strip_prefix("machine\n") {
        machine(text);
    } else if text.starts_with("hibridge\n") {
        let _ = Cli::try_parse_from(text.lines()).map_err(|error| error.to_string());
    } else if text.contains('\n') {
        load(text);
        expand(text);
    } else {
        setting(text);
    }
});

/// A mistake names its file, and never a variable's value. `PATH` stands for a secret.
fn load(text: &str) {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    if let Err(error) = Config::load(file.path()) {
        let (error, secret) = (format!("{error:#}"), env::var("PATH").unwrap());
        assert!(error.starts_with(file.path().to_str().unwrap()), "{error}");
        assert!(
            !error.contains(&secret) || text.contains(&secret),
            "{error}"
        );
    }
}

/// Whatever a variable holds, it changes only the values that name it, and moves no line.
fn expand(text: &str) {
    if !text.contains("${") {
        return;
    }
    let variables = HashMap::from([("A".to_owned(), AWKWARD.to_owned())]);
    let Ok(expanded) = expand_in(text, Values::NotPlain, &variables) else {
        return;
    };
    assert_eq!(expanded.matches('\n').count(), text.matches('\n').count());
    if let Ok(before) = serde_saphyr::from_str(text) {
        compare(&before, &serde_saphyr::from_str(&expanded).unwrap());
    }
}

fn compare(before: &Value, after: &Value) {
    match (before, after) {
        (Value::String(before), Value::String(after)) if before == "${A}" => {
            assert!(after == before || after == AWKWARD, "{after:?}");
        }
        (Value::String(before), Value::String(_)) if before.contains("${") => {}
        (Value::Array(before), Value::Array(after)) if before.len() == after.len() => {
            (before.iter().zip(after)).for_each(|(before, after)| compare(before, after));
        }
        (Value::Object(before), Value::Object(after)) if before.len() == after.len() => {
            (before.values().zip(after.values()))
                .for_each(|(before, after)| compare(before, after));
        }
        _ => assert_eq!(before, after),
    }
}

fn setting(text: &str) {
    if let Ok(Interval(length)) = text.parse() {
        assert!(!length.is_zero());
        jiff::Timestamp::now().checked_add(length).unwrap();
    }
    for parse in [Threshold::parse, Threshold::parse_rate] {
        if let Ok(threshold) = parse(text) {
            let again = parse(&threshold.to_string()).unwrap();
            let order = threshold.compare_threshold(&again);
            assert!(order.is_none_or(Ordering::is_eq));
        }
    }
    if let Ok(server) = text.parse::<xmpp::settings::Server>() {
        assert_eq!(server.to_string().parse(), Ok(server));
    }
    // The tail of a URL may come from a device.
    let base = "http://hub.test/api/";
    let address = http::server::Address::try_from(base.to_owned()).unwrap();
    if let Some(url) = address.join(text) {
        assert!(url.as_str().starts_with(base), "{url}");
    }
}

fn machine(text: &str) {
    // A control group's path must not lead out of the folder.
    if text.contains("..") {
        return;
    }
    let root = tempfile::tempdir().unwrap();
    for (folder, names) in [
        ("proc", "meminfo loadavg stat"),
        ("proc/self", "cgroup"),
        ("sys/fs/cgroup", "cpu.max cpu.stat memory.stat"),
    ] {
        let folder = root.path().join(folder);
        fs::create_dir_all(&folder).unwrap();
        (names.split(' ')).for_each(|name| fs::write(folder.join(name), text).unwrap());
    }
    let mut machine = Machine::new(root.path());
    let _ = (machine.memory(), machine.load(std::time::Instant::now()));
}
