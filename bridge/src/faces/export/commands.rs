//! Control on `<prefix>/<id>/set`.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hibridge_interfaces::{Input, decode_text};
use serde_json::json;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::Context;
use super::topics::{self, Place};
use crate::hub::{CONTROL_TIMEOUT, ControlError, DeviceId};
use crate::links::mqtt::{Message, Publication, Reply};
use crate::telemetry;

/// Commands that wait or run.
pub const MAX_COMMANDS: usize = 256;
const MAX_COMMAND_BYTES: usize = 64 * 1024;

/// Commands for one device in one period. A refusal ends a loop of commands between bridges.
const MAX_BURST: u32 = 50;
const BURST_PERIOD: Duration = Duration::from_secs(10);

pub struct Command {
    device: DeviceId,
    /// `None` if too large.
    payload: Option<Bytes>,
    reply: Option<Box<Reply>>,
    arrival: Instant,
}

impl Command {
    pub fn new(device: &str, message: &Message) -> Self {
        let fits = message.payload.len() <= MAX_COMMAND_BYTES;
        Self {
            device: device.into(),
            payload: fits.then(|| Bytes::copy_from_slice(&message.payload)),
            reply: message.reply.clone(),
            arrival: Instant::now(),
        }
    }
}

/// Runs the commands for one device in order, and those for different devices at once.
pub async fn run(context: Arc<Context>, mut commands: mpsc::Receiver<Command>) {
    let mut running = FuturesUnordered::new();
    let mut waiting: HashMap<DeviceId, VecDeque<Command>> = HashMap::default();
    let mut bursts = Bursts::default();
    let mut held = 0;
    loop {
        let next = tokio::select! {
            Some(command) = commands.recv(), if held < MAX_COMMANDS => {
                held += 1;
                if let Some(queue) = waiting.get_mut(&command.device) {
                    queue.push_back(command);
                    continue;
                }
                waiting.insert(command.device.clone(), VecDeque::new());
                command
            }
            Some(device) = running.next() => {
                held -= 1;
                let Some(command) = waiting.get_mut(&device).and_then(VecDeque::pop_front) else {
                    waiting.remove(&device);
                    continue;
                };
                command
            }
            else => return,
        };
        let flooded = context.view.get(&next.device).is_some() && bursts.exceeded(&next.device);
        running.push(answer(&context, next, flooded));
    }
}

#[derive(Default)]
struct Bursts {
    since: Option<Instant>,
    counts: HashMap<DeviceId, u32>,
}

impl Bursts {
    fn exceeded(&mut self, device: &DeviceId) -> bool {
        if self.since.is_none_or(|it| it.elapsed() >= BURST_PERIOD) {
            self.since = Some(Instant::now());
            self.counts.clear();
        }
        let count = self.counts.entry(device.clone()).or_default();
        *count = count.saturating_add(1);
        *count > MAX_BURST
    }
}

async fn answer(context: &Context, command: Command, flooded: bool) -> DeviceId {
    let outcome = if flooded {
        let limit = format!("over {MAX_BURST} commands came in {BURST_PERIOD:?}");
        Err(ControlError::Unavailable(limit))
    } else {
        execute(context, &command).await
    };
    let mut body = json!({ "hibridge": [context.bridge.as_str()], "ok": outcome.is_ok() });
    if let Err(error) = outcome {
        body["error"] = error.to_string().into();
    }
    let body = Bytes::from(body.to_string());
    let prefix = &context.tree.prefix.0;
    let result = topics::of_device(prefix, &command.device, topics::RESULT);
    // A sender must not make the bridge write into the tree in its stead.
    let reply = command.reply.filter(|reply| {
        reply.topic == result
            || !matches!(topics::locate(prefix, &reply.topic), Some(Place::Output))
    });
    let mut answers = Vec::from_iter(reply.map(|reply| Publication {
        correlation: reply.correlation,
        ..Publication::new(reply.topic, body.clone())
    }));
    if answers.iter().all(|answer| answer.topic != result) {
        answers.push(Publication::new(result, body));
    }
    for answer in answers {
        if context.link.post(answer).await.is_err() {
            telemetry::dropped("export", "unanswerable");
        }
    }
    command.device
}

async fn execute(context: &Context, command: &Command) -> Result<(), ControlError> {
    let id = &command.device;
    let device = context
        .view
        .get(id)
        .filter(|_| context.tree.devices.has(id));
    let device = device.ok_or_else(|| ControlError::NotFound(id.clone()))?;
    if !context.controls(&device) {
        return Err(ControlError::Refused(format!(
            "{id:?} is not under export.mqtt.control, or is read from another bridge's export"
        )));
    }
    if command.arrival.elapsed() >= CONTROL_TIMEOUT {
        let late = "the commands before it took too long; nothing was sent";
        return Err(ControlError::Unavailable(late.to_owned()));
    }
    let inputs = inputs(command.payload.as_deref()).map_err(ControlError::BadRequest)?;
    context.view.control(vec![(id.clone(), inputs)]).await
}

fn inputs(payload: Option<&[u8]>) -> Result<Vec<(String, Input)>, String> {
    let payload = payload.ok_or(format!("a command has {MAX_COMMAND_BYTES} bytes at most"))?;
    let text = decode_text(payload).map_err(|error| error.to_string())?;
    let values: serde_json::Map<_, _> = serde_json::from_str(&text)
        .map_err(|error| format!(r#"a command is JSON such as {{"Lamp": true}}: {error}"#))?;
    let values = values.into_iter();
    Ok(values.map(|(name, it)| (name, Input::Json(it))).collect())
}
