//! Requests to a single bridge. `gateway.rs` says what an input is.
#![no_main]

mod gateway;

use std::cell::RefCell;

use tokio::runtime::{Builder, Runtime};

use self::gateway::Bridge;

thread_local! {
    static RUNNING: (Runtime, RefCell<Bridge>) = {
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        let bridge = runtime.block_on(Bridge::start(&[String::new()]));
        (runtime, bridge.into())
    };
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    RUNNING.with(|(runtime, bridge)| runtime.block_on(bridge.borrow_mut().take(bytes)));
});
