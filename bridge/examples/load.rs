//! The benchmark's devices: publishes slowly changing readings to a broker on loopback.

use std::fmt::Write;
use std::time::{Duration, Instant};

use clap::{Parser, ValueEnum};
use rumqttc::{AsyncClient, Event, Incoming, MqttOptions, QoS};

#[derive(Parser)]
struct Load {
    #[arg(long)]
    port: u16,
    #[arg(long)]
    devices: u64,
    #[arg(long)]
    messages: u64,
    /// Messages a second; as fast as the broker takes them if left out
    #[arg(long)]
    rate: Option<u64>,
    #[arg(long)]
    acknowledged: bool,
    #[arg(long, value_enum, default_value_t = Shape::Plain)]
    shape: Shape,
    /// Spread the devices over this many topic prefixes
    #[arg(long, default_value_t = 1)]
    families: u64,
}

#[derive(Clone, Copy, ValueEnum)]
enum Shape {
    /// Three numbers
    Plain,
    /// The same with a time: a report a minute, up to a second late, that ends now
    Timed,
    /// A battery climate sensor, as Zigbee2MQTT sends it
    Zigbee,
}

/// Temperature, humidity and pressure in tenths. Each moves by one step in a quarter of its reports.
struct Weather([i32; 3]);

impl Load {
    fn message(
        &self,
        number: u64,
        weather: &mut Weather,
        random: &mut fastrand::Rng,
        now_ms: u64,
    ) -> (String, String) {
        weather
            .0
            .iter_mut()
            .for_each(|tenths| *tenths += [-1, 0, 0, 0, 0, 0, 0, 1][random.usize(..8)]);
        let [t, h, p] = weather.0.map(|tenths| f64::from(tenths) / 10.0);
        let device = number % self.devices;
        let mut payload = format!(r#"{{"t":{t},"h":{h},"p":{p}"#);
        match self.shape {
            Shape::Plain => {}
            Shape::Timed => {
                _ = write!(
                    payload,
                    r#","ts":{}"#,
                    now_ms - (self.messages - number).div_ceil(self.devices) * 60_000
                        + random.u64(..1000)
                )
            }
            Shape::Zigbee => {
                let payload = format!(
                    r#"{{"battery":97,"humidity":{h},"linkquality":120,"pressure":{p},"temperature":{t},"voltage":2995}}"#
                );
                return (format!("zigbee2mqtt/sensor-{device}"), payload);
            }
        }
        (
            format!("bench{}/sensor-{device}/state", device % self.families),
            payload + "}",
        )
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let load = Load::parse();
    let mut options = MqttOptions::new(
        format!("load-{}", std::process::id()),
        "127.0.0.1",
        load.port,
    );
    options.set_inflight(1000);
    let (client, mut connection) = AsyncClient::new(options, 256);
    connection.network_options.set_tcp_nodelay(true);
    let (qos, receipts) = if load.acknowledged {
        (QoS::AtLeastOnce, load.messages + 1)
    } else {
        (QoS::AtMostOnce, 1)
    };
    let publish = async {
        let mut random = fastrand::Rng::with_seed(1);
        let mut weather: Vec<_> = (0..load.devices)
            .map(|_| Weather([215, 500, 10_130]))
            .collect();
        let (started, now_ms) = (
            Instant::now(),
            jiff::Timestamp::now().as_millisecond().unsigned_abs(),
        );
        for number in 0..load.messages {
            let due = load
                .rate
                .map(|rate| started + Duration::from_secs_f64(number as f64 / rate as f64));
            if let Some(due) = due.filter(|due| *due > Instant::now()) {
                tokio::time::sleep_until(due.into()).await;
            }
            let (topic, payload) = load.message(
                number,
                &mut weather[(number % load.devices) as usize],
                &mut random,
                now_ms,
            );
            client.publish(topic, qos, false, payload).await?;
        }
        // Its receipt shows that the broker has read all before it.
        anyhow::Ok(
            client
                .publish("load/done", QoS::AtLeastOnce, false, "")
                .await?,
        )
    };
    let pump = async {
        let mut received = 0;
        while received < receipts {
            received += u64::from(matches!(
                connection.poll().await?,
                Event::Incoming(Incoming::PubAck(_))
            ));
        }
        anyhow::Ok(())
    };
    tokio::try_join!(publish, pump).map(drop)
}
