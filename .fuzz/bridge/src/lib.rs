//! The bridge as a library, for the fuzz targets alone. `build.rs` says how.
#![allow(warnings, reason = "the bridge's own build reports those that matter")]

include!(concat!(env!("OUT_DIR"), "/src/main.rs"));
