//! Readouts: at once or at a set time, in one reply or as a stream of fragments.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use hibridge_interfaces::stanza::sensor::{self, Entry, Fragments};
use hibridge_interfaces::stanza::{Dialect, NodeRef, Size};
use jiff::{SignedDuration, Timestamp};
use minidom::Element;

use super::inquiry::Inquiry;
use super::jobs::{self, JobKind};
use super::line::{Broken, Line};
use super::pace::Paced;
use super::refusal::Refusal;
use super::selection::{Selection, problem};
use super::{Iot, Outcome, blocking, nodes};
use crate::access::Right;
use crate::hub::{Device, View};
use crate::telemetry::dropped;

const MAX_SCHEDULE: SignedDuration = SignedDuration::from_hours(31 * 24);
/// A long wait looks at the clock this often, in case it has been set.
const CLOCK_CHECK: Duration = Duration::from_secs(60);

/// A node as its caller named it, and its device unless there is none.
pub type Subject = (NodeRef, Option<Arc<Device>>);
type Entries = Box<dyn Iterator<Item = (Arc<NodeRef>, Entry)> + Send>;

/// The replies to one readout or event, each made when the one before has been sent.
pub struct Readout {
    entries: Entries,
    /// Gone once the entries have run out.
    fragments: Option<Fragments>,
    last: std::vec::IntoIter<Element>,
}

impl Readout {
    pub fn new(
        topic: &Topic,
        view: &View,
        selection: &Selection,
        subjects: impl Iterator<Item = Subject> + Send + 'static,
    ) -> Self {
        let (view, selection) = (view.clone(), selection.clone());
        let entries = subjects.flat_map(move |(node, device)| {
            let missing = device.is_none().then(|| problem("There is no such node."));
            let found = device.map(|device| selection.entries(&view, device));
            let node = Arc::new(node);
            found
                .into_iter()
                .flatten()
                .chain(missing)
                .map(move |entry| (node.clone(), entry))
        });
        Self {
            entries: Box::new(entries),
            fragments: Some(Fragments::new(&topic.id, topic.dialect, topic.limit)),
            last: Vec::new().into_iter(),
        }
    }

    fn is_over(&self) -> bool {
        self.fragments.is_none() && self.last.len() == 0
    }

    async fn advance(mut self) -> (Option<Element>, Self) {
        blocking(move || (self.next(), self)).await
    }

    pub async fn stream(mut self, caller: &mut Paced) -> Result<(), Broken> {
        while !self.is_over() {
            let reply;
            (reply, self) = self.advance().await;
            if let Some(reply) = reply {
                caller.send(reply).await?;
            }
        }
        Ok(())
    }
}

/// Blocks if the selection reads the disk.
impl Iterator for Readout {
    type Item = Element;

    fn next(&mut self) -> Option<Element> {
        if let Some(fragments) = &mut self.fragments {
            let full = self
                .entries
                .find_map(|(node, entry)| fragments.push(Some(&node), &entry));
            if full.is_some() {
                return full;
            }
            self.last = self.fragments.take()?.finish().into_iter();
        }
        self.last.next()
    }
}

/// What every reply to one readout or subscription has in common.
#[derive(Clone)]
pub struct Topic {
    pub id: String,
    pub dialect: Dialect,
    pub limit: Size,
}

impl Topic {
    pub fn new(id: &str, dialect: Dialect, line: &Line) -> Self {
        Self {
            id: id.into(),
            dialect,
            limit: line.fragment_limit(),
        }
    }

    /// The result that says that the data follows in messages.
    pub fn acknowledgement(&self) -> Element {
        match self.dialect {
            Dialect::Neuro(_) => sensor::started(&self.id, self.dialect),
            Dialect::Xsf => sensor::accepted(&self.id, false, self.dialect),
        }
    }

    /// Replies that give each of the nodes, or the whole if there are none, the same error.
    pub fn errors(&self, nodes: &[NodeRef], text: &str) -> Vec<Element> {
        let (mut fragments, error) = (
            Fragments::new(&self.id, self.dialect, self.limit),
            problem(text),
        );
        let subjects = nodes
            .iter()
            .map(Some)
            .chain(nodes.is_empty().then_some(None));
        let mut replies: Vec<_> = subjects
            .filter_map(|node| fragments.push(node, &error))
            .collect();
        replies.extend(fragments.finish());
        replies
    }

    /// A readout that breaks ends with an error: going on would hide the gap in it.
    pub async fn give_up(&self, node: &NodeRef, line: &Line) {
        dropped("xmpp_readout", "interrupted");
        let text = "The connection broke, so this readout is incomplete.";
        for reply in self.errors(std::slice::from_ref(node), text) {
            line.send_when_online(reply).await;
        }
    }
}

pub async fn request(iot: &Iot, request: &Inquiry, dialect: Dialect) -> Outcome {
    request.require(Right::Read)?;
    let asked = sensor::Request::parse(&request.payload)?;
    let (topic, when) = (
        Topic::new(&asked.id, dialect, &request.line),
        scheduled_time(asked.when)?,
    );
    let (named, node) = (
        asked.nodes.len(),
        asked.nodes.first().cloned().unwrap_or_default(),
    );
    let readout = prepare(asked, &request.view, &topic)?;
    let (answer, first, readout) = match when {
        Some(_) => (
            sensor::accepted(&topic.id, true, dialect),
            Some(sensor::started(&topic.id, dialect)),
            readout,
        ),
        None => match readout.advance().await {
            (whole, rest) if rest.is_over() && dialect != Dialect::Xsf => return Ok(whole),
            (first, rest) => (topic.acknowledgement(), first, rest),
        },
    };
    let mut caller = Paced::new(&request.line);
    let job = iot
        .jobs
        .admit(request, JobKind::Readout, &topic.id, named)?;
    job.spawn(async move {
        if let Some(when) = when {
            sleep_until(when).await;
            caller.line().online().await;
        }
        let whole = async {
            if let Some(first) = first {
                caller.send(first).await?;
            }
            readout.stream(&mut caller).await
        };
        if whole.await.is_err() {
            topic.give_up(&node, caller.line()).await;
        }
    });
    Ok(Some(answer))
}

/// `None` for now.
pub fn scheduled_time(when: Option<Timestamp>) -> Result<Option<Timestamp>, Refusal> {
    let now = Timestamp::now();
    match when {
        Some(when) if when.duration_since(now) > MAX_SCHEDULE => Err(Refusal::bad_request(
            "a readout can be scheduled 31 days ahead at most",
        )),
        when => Ok(when.filter(|when| *when > now)),
    }
}

/// A readout that has ended by itself is cancelled as well as it can be, so that is no error.
pub fn cancel(iot: &Iot, request: &Inquiry, dialect: Dialect) -> Outcome {
    request.require(Right::Read)?;
    let id = sensor::request_id(&request.payload)?;
    iot.jobs.end(&request.from, JobKind::Readout, id);
    Ok(sensor::cancelled(id, dialect))
}

/// Checks the request now. Devices are looked up as the readout reaches them.
fn prepare(asked: sensor::Request, view: &View, topic: &Topic) -> Result<Readout, Refusal> {
    jobs::check_id(&asked.id)?;
    nodes::check_count(&asked.nodes)?;
    let has_period = asked.from.is_some() || asked.to.is_some();
    let mut selection = Selection::new(asked.fields, asked.categories, has_period)?;
    selection.within(asked.from, asked.to);

    // No node means every node in XEP-0323, and none in its successor.
    if asked.nodes.is_empty() && topic.dialect == Dialect::Xsf {
        let namer = view.clone();
        let all = view
            .all()
            .map(move |device| (nodes::reference(&namer, &device.id), Some(device)));
        return Ok(Readout::new(topic, view, &selection, all));
    }
    // An unknown node among known ones gets an error of its own in the reply.
    if let Some(first) = asked.nodes.first()
        && asked
            .nodes
            .iter()
            .all(|node| nodes::readable(view, node).is_err())
    {
        nodes::readable(view, first)?;
    }
    let (mut seen, finder) = (HashSet::default(), view.clone());
    let named = asked
        .nodes
        .into_iter()
        .filter(move |node| seen.insert(node.clone()));
    let subjects = named.map(move |node| {
        let device = nodes::readable(&finder, &node).ok();
        (node, device)
    });
    Ok(Readout::new(topic, view, &selection, subjects))
}

pub async fn sleep_until(time: Timestamp) {
    while let Ok(left) = Duration::try_from(time.duration_since(Timestamp::now())) {
        tokio::time::sleep(left.min(CLOCK_CHECK)).await;
    }
}
