//! Files that users write: mappings, whose examples are then run, and interface definitions.
#![no_main]

use std::sync::{Arc, LazyLock};

use hibridge_interfaces::{Catalogue, Diagnostic};
use hibridge_mappings::{Compiler, Engine, topic};

static CATALOGUE: LazyLock<Arc<Catalogue>> = LazyLock::new(|| Catalogue::standard().into());

libfuzzer_sys::fuzz_target!(|yaml: &str| {
    if !yaml.contains("mappings") {
        if let Err(mistakes) = Catalogue::clone(&CATALOGUE).add("fuzz.yaml", yaml) {
            explained(&mistakes);
        }
        return;
    }
    let mut compiler = Compiler::new(CATALOGUE.clone());
    compiler.add_file("fuzz.yaml", yaml);
    let mappings = match compiler.finish() {
        Ok(mappings) => mappings,
        Err(mistakes) => return explained(&mistakes),
    };
    if let Err(mistakes) = mappings.run_examples("2025-03-14T10:00:00Z".parse().unwrap()) {
        explained(&mistakes);
    }
    // A broker ends the connection over a bad filter.
    for filter in Engine::new(mappings).filters().iter() {
        assert!(topic::is_filter(filter), "{filter:?}");
    }
});

fn explained(mistakes: &[Diagnostic]) {
    assert!(!mistakes.is_empty());
    for mistake in mistakes {
        assert!(mistake.to_string().starts_with("fuzz.yaml"), "{mistake}");
    }
}
