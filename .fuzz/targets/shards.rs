//! Requests to a cluster of two shards, which are forwarded and merged over a NATS server of its own.
//!
//! An input is one of those in `gateway.rs`, or `call`, one of [`CALLS`], a newline and what a
//! replica would send to the other shard.
#![no_main]

mod gateway;

use std::cell::RefCell;
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};

use bytes::Bytes;
use futures_util::StreamExt;
use hibridge::cluster::calls;
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};

use self::gateway::{Bridge, cut};

const CALLS: [&str; 5] = [
    "any.http",
    "holder.http",
    "any.xmpp",
    "holder.control",
    "holder.report",
];

thread_local! {
    static RUNNING: (Runtime, RefCell<Cluster>) = {
        // libFuzzer can pause between inputs for longer than a lease lasts, so the shards need a thread.
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let cluster = runtime.block_on(Cluster::start());
        (runtime, cluster.into())
    };
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    RUNNING.with(|(runtime, cluster)| runtime.block_on(cluster.borrow_mut().take(bytes)));
});

struct Cluster {
    near: Bridge,
    client: async_nats::Client,
    _server: (Child, TempDir),
}

impl Cluster {
    async fn start() -> Self {
        let free = TcpListener::bind("127.0.0.1:0").unwrap().local_addr();
        let (port, folder) = (free.unwrap().port(), tempfile::tempdir().unwrap());
        // A fuzzer ends with no chance to clean up, so the kernel ends the server.
        let server = Command::new("setpriv")
            .args("--pdeathsig KILL nats-server -js -a 127.0.0.1".split(' '))
            .args(["-p", &port.to_string(), "-sd"])
            .arg(folder.path())
            .stderr(Stdio::null())
            .spawn();
        let url = format!("nats://127.0.0.1:{port}");
        let section = |shard| {
            format!(
                "cluster: {{nats: ['{url}'], replica: {shard}, shard: {shard}, \
                 shards: [{{name: near}}, {{name: far, devices: ['f*']}}]}}"
            )
        };
        Self {
            _server: (server.unwrap(), folder),
            near: Bridge::start(&["near", "far"].map(section)).await,
            client: async_nats::connect(url).await.unwrap(),
        }
    }

    /// Only the first frame of an answer is taken, since a stream of events has no last.
    async fn take(&mut self, bytes: &[u8]) {
        let Some(call) = bytes.strip_prefix(b"call ") else {
            return self.near.take(bytes).await;
        };
        if let Some((name, request)) = cut(call, b'\n').filter(|it| CALLS.contains(&it.0)) {
            let request = Bytes::copy_from_slice(request);
            let mut frames = calls::call(&self.client, format!("hibridge.far.{name}"), request);
            frames.next().await.transpose().unwrap();
        }
    }
}
