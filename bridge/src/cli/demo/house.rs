//! Simulated MQTT devices. They speak JSON of their own, which `files/house.yaml` maps.

use std::f64::consts::TAU;
use std::time::Duration;

use anyhow::Context;
use jiff::Timestamp;
use rumqttc::{AsyncClient, Event, EventLoop, MqttOptions, Packet, Publish, QoS};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::mpsc;

const REPORT_EVERY: Duration = Duration::from_secs(2);
const DAY: f64 = 86_400.0;
/// The devices begin by sending the past day, so that charts and statistics have something to show.
const PAST_STEP_SECONDS: usize = 600;
/// The freezer's door stands open for a minute in every five, beginning soon after the start.
const DOOR_CYCLE_SECONDS: f64 = 300.0;

/// What the devices have been told.
struct House {
    started: f64,
    lamp_on: bool,
    lamp_level: f64,
    radiator_target: f64,
}

#[derive(Deserialize)]
struct Order {
    state: Option<String>,
    level: Option<f64>,
    target: Option<f64>,
}

/// Runs until the broker goes away.
pub async fn simulate(port: u16) -> anyhow::Result<()> {
    let (client, connection) = AsyncClient::new(MqttOptions::new("house", "127.0.0.1", port), 64);
    let (orders, inbox) = mpsc::channel(64);
    tokio::select! {
        outcome = receive(connection, orders) => outcome,
        outcome = report(client, inbox) => outcome,
    }
    .context("the simulated devices have lost the broker")
}

async fn receive(mut connection: EventLoop, orders: mpsc::Sender<Publish>) -> anyhow::Result<()> {
    loop {
        if let Event::Incoming(Packet::Publish(order)) = connection.poll().await? {
            // Waiting for room would stop the reports that make room.
            _ = orders.try_send(order);
        }
    }
}

async fn report(client: AsyncClient, mut orders: mpsc::Receiver<Publish>) -> anyhow::Result<()> {
    let now = || Timestamp::now().as_millisecond() as f64 / 1000.0;
    let mut house = House {
        started: now(),
        lamp_on: false,
        lamp_level: 80.0,
        radiator_target: 21.0,
    };
    client.subscribe("house/+/set", QoS::AtLeastOnce).await?;
    for ago in (0..DAY as usize).step_by(PAST_STEP_SECONDS) {
        house.publish(&client, house.started - ago as f64).await?;
    }
    let mut ticks = tokio::time::interval(REPORT_EVERY);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            _ = ticks.tick() => {}
            Some(order) = orders.recv() => house.obey(&order),
        }
        house.publish(&client, now()).await?;
    }
}

impl House {
    fn obey(&mut self, message: &Publish) {
        let Ok(order) = serde_json::from_slice::<Order>(&message.payload) else {
            return;
        };
        match message.topic.as_str() {
            "house/desk-lamp/set" => {
                self.lamp_on = order.state.map_or(self.lamp_on, |state| state == "ON");
                self.lamp_level = order.level.unwrap_or(self.lamp_level);
            }
            "house/living-room/set" => {
                self.radiator_target = order.target.unwrap_or(self.radiator_target);
            }
            _ => {}
        }
    }

    async fn publish(&self, client: &AsyncClient, time: f64) -> anyhow::Result<()> {
        for (id, mut payload) in self.payloads(time) {
            payload["time"] = json!((time * 1000.0).round() as i64);
            client
                .publish(
                    format!("house/{id}"),
                    QoS::AtMostOnce,
                    false,
                    payload.to_string(),
                )
                .await?;
        }
        Ok(())
    }

    fn payloads(&self, time: f64) -> [(&'static str, Value); 7] {
        let wave = |period: f64| (time * TAU / period).sin();
        let daylight = -(time * TAU / DAY).cos();
        let drift = 0.6 * wave(17_000.0) + 0.3 * wave(5_300.0) + 0.1 * wave(47.0);
        let round = |value: f64| (value * 10.0).round() / 10.0;
        let running = time - self.started;
        let door_time = running.max(0.0) % DOOR_CYCLE_SECONDS;
        let thaw = 9.0 * (1.0 - ((door_time - 45.0) / 40.0).powi(2)).max(0.0);
        let lamp_on = if running < 0.0 {
            wave(23_000.0) > 0.4
        } else {
            self.lamp_on
        };
        let lamp_watts = if lamp_on { 0.09 * self.lamp_level } else { 0.0 };
        let door = |open: bool| if open { "open" } else { "closed" };
        [
            (
                "living-room",
                json!({
                    "temp": round(21.2 + 1.1 * daylight + 0.7 * drift),
                    "hum": (44.0 - 5.0 * drift).round(),
                    "co2": (640.0 + 120.0 * wave(29_000.0) + 60.0 * drift).round(),
                    "target": self.radiator_target,
                    "rssi": (-58.0 + 3.0 * wave(31.0)).round(),
                }),
            ),
            (
                "desk-lamp",
                json!({
                    "state": if lamp_on { "ON" } else { "OFF" },
                    "level": self.lamp_level,
                    "watts": round(lamp_watts),
                }),
            ),
            (
                "freezer",
                json!({
                    "temp": round(-19.0 + 0.8 * wave(7_000.0) + thaw),
                    "door": door((5.0..45.0).contains(&door_time)),
                }),
            ),
            (
                "front-door",
                json!({ "door": door(wave(9_100.0) * wave(97.0) > 0.8) }),
            ),
            (
                "garden",
                json!({
                    "temp": round(11.0 + 5.0 * daylight + drift),
                    "hum": (72.0 - 14.0 * daylight + 4.0 * drift).round(),
                    "hpa": round(1013.0 + 6.0 * wave(200_000.0)),
                    "lux": (24_000.0 * daylight.max(0.0) * (1.0 + 0.3 * drift)).round(),
                }),
            ),
            (
                "mains",
                json!({
                    "watts": (450.0 + 200.0 * wave(21_000.0) + 90.0 * wave(61.0) + lamp_watts).round(),
                    "kwh": (18_240_000.0 + running / 8.0).round() / 1000.0,
                }),
            ),
            // The mapping knows none of these keys: something to try in the console's workbench.
            (
                "tomatoes",
                json!({ "moisture": (38.0 + 6.0 * drift).round(), "battery": 87 }),
            ),
        ]
    }
}
