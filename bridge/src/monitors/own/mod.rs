//! The monitors that watch the bridge itself.

mod machine;
mod settings;

use std::path::PathBuf;
use std::time::Instant;

use jiff::{SignedDuration, Timestamp};
use tokio::task::JoinError;

use self::machine::{Machine, percent};
use self::settings::Kind;
pub use self::settings::Settings;
pub(super) use self::settings::{OwnMonitor, PREFIX};
use super::Monitors;
use super::alarms::Verdict;
use super::rule::Order;
use crate::access::Rights;
use crate::events::Event;
use crate::health::Health;
use crate::hub::View;
use crate::tasks::Tasks;
use crate::telemetry;

/// Looks at each monitor's subject once in its period.
pub fn start(monitors: &Monitors, health: &Health, data_dir: PathBuf, tasks: &Tasks) {
    for index in 0..monitors.0.configured.own.len() {
        let probe = Probe {
            machine: Machine::new("/"),
            data_dir: data_dir.clone(),
            health: health.clone(),
            view: monitors.0.hub.view(Rights::of_bridge("the monitors")),
            census: None,
        };
        tasks.spawn_until_stopped(watch(monitors.clone(), index, probe));
    }
}

async fn watch(monitors: Monitors, index: usize, mut probe: Probe) {
    let mut definitions = monitors.0.current.subscribe();
    let mut looked = tokio::time::Instant::now();
    loop {
        let monitor = definitions.borrow_and_update().own[index].clone();
        tokio::select! {
            _ = definitions.changed() => continue,
            () = tokio::time::sleep_until(looked + monitor.period), if monitor.enabled => {}
        }
        looked = tokio::time::Instant::now();
        let name = monitor.name.clone();
        let raised = monitors
            .0
            .active
            .read()
            .values()
            .any(|event| event.monitor == name);
        // A volume or a sensor can hang.
        let look = tokio::task::spawn_blocking(move || (probe.look(&monitor, raised), probe));
        let (findings, returned) = match look.await.map_err(JoinError::try_into_panic) {
            Ok(looked) => looked,
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            Err(Err(_shutting_down)) => return,
        };
        probe = returned;
        // With nothing to raise or to clear, the writer need not be woken.
        if let Some(findings) = findings
            .filter(|all| raised || all.iter().any(|(verdict, _)| *verdict == Verdict::Breach))
        {
            monitors
                .order(Order::Report {
                    monitor: name,
                    findings,
                })
                .await;
        }
    }
}

struct Probe {
    machine: Machine,
    data_dir: PathBuf,
    health: Health,
    view: View,
    /// The devices online and offline at the last look without an alarm.
    census: Option<(usize, usize)>,
}

impl Probe {
    /// `None` where there is nothing to measure.
    fn look(&mut self, monitor: &OwnMonitor, raised: bool) -> Option<Vec<(Verdict, Event)>> {
        let measured = |value: f64, what: &str| {
            let unit = monitor.kind.unit().unwrap_or_default();
            finding(
                monitor,
                value,
                format!("{what} is {} {unit}", tenths(value)),
            )
        };
        Some(vec![match monitor.kind {
            Kind::Disk => measured(
                Machine::disk(&self.data_dir)?,
                "the use of the data folder's disk",
            ),
            Kind::Memory => measured(self.machine.memory()?, "the use of memory"),
            Kind::Load => measured(self.machine.load(Instant::now())?, "the load"),
            Kind::CpuTemperature => measured(
                self.machine.cpu_temperature()?,
                "the processor's temperature",
            ),
            Kind::Errors => {
                let count = telemetry::take_error_count();
                finding(
                    monitor,
                    count as f64,
                    format!("errors logged in the last period: {count}"),
                )
            }
            Kind::Dropouts => self.dropouts(monitor, raised),
            Kind::Connections => return Some(self.connections(monitor)),
        }])
    }

    fn connections(&self, monitor: &OwnMonitor) -> Vec<(Verdict, Event)> {
        let links = self.health.links().into_iter().map(|link| {
            let down =
                SignedDuration::from_secs(Timestamp::now().duration_since(link.since).as_secs());
            let (verdict, seconds, message) = match &link.reason {
                None => (Verdict::Normal, 0.0, format!("{} is up", link.name)),
                // The reason is for administrators, and this event is for every reader.
                Some(_) => {
                    let verdict = if down.as_secs_f64() >= monitor.threshold {
                        Verdict::Breach
                    } else {
                        Verdict::Undecided
                    };
                    (
                        verdict,
                        down.as_secs_f64(),
                        format!("{} has been down for {down:#}", link.name),
                    )
                }
            };
            (
                verdict,
                Event {
                    subject: Some(link.name.to_string()),
                    ..finding(monitor, seconds, message).1
                },
            )
        });
        links.collect()
    }

    /// While the alarm stands the count goes on from before it, so it clears only when devices return.
    fn dropouts(&mut self, monitor: &OwnMonitor, raised: bool) -> (Verdict, Event) {
        let count = |(online, offline), device: std::sync::Arc<crate::hub::Device>| {
            (
                online + usize::from(device.online),
                offline + usize::from(!device.online),
            )
        };
        let now: (usize, usize) = self.view.all().fold((0, 0), count);
        let (online, offline) =
            *self
                .census
                .get_or_insert(if raised { (now.0 + now.1, 0) } else { now });
        let lost = now.1.saturating_sub(offline);
        let share = percent(lost as f64, online.max(lost) as f64).unwrap_or(0.0);
        let (verdict, event) = finding(
            monitor,
            share,
            format!("{lost} of {} devices have gone offline", online.max(lost)),
        );
        let verdict = if lost < monitor.minimum {
            Verdict::Normal
        } else {
            verdict
        };
        if verdict == Verdict::Normal || (verdict == Verdict::Undecided && !raised) {
            self.census = Some(now);
        }
        (verdict, event)
    }
}

fn finding(monitor: &OwnMonitor, value: f64, message: String) -> (Verdict, Event) {
    let verdict = match value {
        _ if value > monitor.threshold => Verdict::Breach,
        _ if value > monitor.clear => Verdict::Undecided,
        _ => Verdict::Normal,
    };
    let event = Event {
        monitor: monitor.name.clone(),
        level: monitor.level,
        message,
        value: Some(tenths(value).into()),
        unit: monitor.kind.unit().map(str::to_owned),
        ..Event::default()
    };
    (verdict, event)
}

fn tenths(value: f64) -> f64 {
    (value * 10.0).round() / 10.0
}
