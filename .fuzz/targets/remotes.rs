//! A remote device and a PubSub service that say what they like, to a hub that then controls them.
//!
//! An input has parts, with [`SEPARATOR`] between them. `NAME <iq …>` answers the requests whose
//! payload has that name or namespace; the last such part answers again and again. Any other part is
//! a stanza, sent once the bridge has nothing to ask. `$ID` stands for the id of the last readout.
#![no_main]

mod scratch;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use hibridge::access::{Access, Rights};
use hibridge::health::Health;
use hibridge::hub::{Batch, Change, Device, View};
use hibridge::links::xmpp::handle::Outgoing;
use hibridge::links::xmpp::route::route;
use hibridge::links::xmpp::stanza::with_attribute;
use hibridge::links::xmpp::{Account, Link, State, xml};
use hibridge::sources::xmpp::Remotes;
use hibridge::tasks::Tasks;
use hibridge_interfaces::{Input, ParameterSpec};
use minidom::Element;
use tokio::sync::mpsc::Receiver;

use self::scratch::Scratch;

/// ASCII's record separator, which `seed.py` writes too.
const SEPARATOR: char = '\x1e';
const REMOTES: &str = "[{jid: dev@test/r, id: dev}, {jid: pubsub.test, pubsub: n, id: dev-news}]";
const ACCESS: &str = "[{jid: dev@test, allow: [report]}, {jid: dev2@test, allow: [report]}]";
const REFUSAL: &str = "<iq type='error'><error type='cancel'>\
    <feature-not-implemented xmlns='urn:ietf:params:xml:ns:xmpp-stanzas'/></error></iq>";
/// A list whose every page is the same would go on for 200,000 nodes.
const MAX_ANSWERS: usize = 64;
/// Turns of the runtime after which a bridge that has asked nothing is waiting for a timer.
const QUIET_TURNS: usize = 4;

static SCRATCH: LazyLock<Scratch> = LazyLock::new(Scratch::open);
static SETTINGS: LazyLock<(Remotes, Access)> = LazyLock::new(|| {
    let access = Access::new(serde_saphyr::from_str(ACCESS).unwrap());
    (serde_saphyr::from_str(REMOTES).unwrap(), access)
});

libfuzzer_sys::fuzz_target!(|text: &str| SCRATCH.runtime.block_on(visit(text)));

async fn visit(text: &str) {
    let (hub, (remotes, access)) = (&SCRATCH.hub, &*SETTINGS);
    let account = Account::new("me@test/r".parse().unwrap(), String::new().into());
    let (link, queue) = Link::with_queue(account);
    link.0.state.send_replace(State::Online { session: 1 });
    let (health, tasks) = (Health::default(), Tasks::default());
    hibridge::sources::xmpp::start(remotes, Some(&link), hub, access, None, &health, &tasks);

    let (stanzas, answers): (Vec<_>, _) = text.split(SEPARATOR).partition(|it| it.starts_with('<'));
    let mut world = World {
        link,
        queue,
        answers: answers.iter().filter_map(|it| it.split_once(' ')).collect(),
        answered: 0,
        readout: String::new(),
    };
    world.settle().await;
    for stanza in stanzas {
        world.send(stanza, |stanza| stanza);
        world.settle().await;
    }
    submit(Batch::default()).await;
    let view = hub.view(Rights::of_bridge("fuzz"));
    for device in view.all() {
        check(&view, &device);
        tasks.spawn_until_stopped(operate(view.clone(), device));
    }
    world.settle().await;
    tasks.stop(Duration::from_secs(30)).await;
    // A listener holds the link, as the link holds it.
    world.link.0.presences.close();

    submit(Batch::default()).await;
    let mut removal = Batch::default();
    (removal.changes).extend(view.all().map(|device| Change::Remove {
        device: device.id.clone(),
    }));
    submit(removal).await;
}

async fn submit(batch: Batch) {
    SCRATCH.hub.submit_durable(batch).await.await.unwrap();
}

/// A sender makes devices under its own id or address only, and their values are sound.
fn check(view: &View, device: &Device) {
    let root = device.id.split('/').next().unwrap();
    let roots = ["dev", "dev-news", "dev@test", "dev2@test"];
    assert!(roots.contains(&root), "{:?}", device.id);
    for field in device.fields() {
        assert_eq!(field.value.field_type(), field.spec.field_type);
        assert!(field.value.as_f64().is_none_or(f64::is_finite));
    }
    let shown = hibridge::faces::rest::json::DeviceJson::new(view, device, &[]);
    serde_json::to_string(&shown).unwrap();
}

/// Sets each parameter and runs each command that the remote has offered.
async fn operate(view: View, device: Arc<Device>) {
    let input = |spec: &ParameterSpec| {
        let option = spec.options.first().map(|option| &**option);
        let texts = option.into_iter().chain(["1", "20", "FF8000", "PT1S"]);
        let mut inputs = texts.map(|text| Input::Text(text.into()));
        let input = inputs.find(|input| spec.accept(input).is_ok())?;
        Some((spec.name.to_string(), input))
    };
    let unlisted = ("Unlisted".to_owned(), Input::Text("1".into()));
    let settings: Vec<_> = device.parameters().filter_map(input).collect();
    for setting in settings.into_iter().chain([unlisted]) {
        let _ = view.control(vec![(device.id.clone(), vec![setting])]).await;
    }
    let commands: Vec<_> = device.commands().collect();
    for command in commands {
        let arguments = command.parameters.iter().filter_map(input).collect();
        let _ = view.command(&device.id, &command.name, arguments).await;
    }
}

/// All that is beyond the link.
struct World<'a> {
    link: Link,
    queue: Receiver<Outgoing>,
    answers: Vec<(&'a str, &'a str)>,
    answered: usize,
    readout: String,
}

impl<'a> World<'a> {
    /// Answers until nothing more is asked. All that the bridge sends is well-formed.
    async fn settle(&mut self) {
        let mut quiet = 0;
        while quiet < QUIET_TURNS {
            tokio::task::yield_now().await;
            quiet += 1;
            while let Ok(sent) = self.queue.try_recv() {
                let sent = xml::decode(&sent.bytes).unwrap();
                assert_eq!(sent.problem, None, "{:?}", sent.element);
                if let Some("get" | "set") = sent.element.attr("type")
                    && self.answered < MAX_ANSWERS
                {
                    self.answer(&sent.element);
                    quiet = 0;
                }
            }
        }
    }

    fn answer(&mut self, request: &Element) {
        self.answered += 1;
        let payload = request.children().next().unwrap();
        if payload.name() == "req" {
            self.readout = payload.attr("id").or(payload.attr("seqnr")).unwrap().into();
        }
        let answer = self.answer_to(payload).unwrap_or(REFUSAL);
        self.send(answer, |answer| {
            let answer = with_attribute(answer, "id", request.attr("id").unwrap());
            with_attribute(answer, "from", request.attr("to").unwrap())
        });
    }

    fn answer_to(&mut self, payload: &Element) -> Option<&'a str> {
        let fits = |(name, _): &(&str, &str)| *name == payload.name() || payload.has_ns(*name);
        let first = self.answers.iter().position(fits)?;
        let (_, answer) = self.answers[first];
        if self.answers[first + 1..].iter().any(fits) {
            self.answers.remove(first);
        }
        Some(answer)
    }

    fn send(&self, stanza: &str, address: impl FnOnce(Element) -> Element) {
        if let Some(mut decoded) = xml::decode(stanza.replace("$ID", &self.readout).as_bytes()) {
            decoded.element = address(decoded.element);
            route(&self.link, decoded, false);
        }
    }
}
