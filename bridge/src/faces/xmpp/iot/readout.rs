//! Readouts: at once or at a set time, in one reply or as a stream of fragments.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use hibridge_interfaces::stanza::sensor::{self, Entry, Fragments};
use hibridge_interfaces::stanza::{Dialect, NodeRef, Size};
use jiff::{SignedDuration, Timestamp};
use minidom::Element;

use super::jobs::{self, JobKind};
use super::pace::{Broken, Paced};
use super::refusal::Refusal;
use super::selection::{Selection, problem};
use super::{Iot, Outcome, blocking, fragment_limit, nodes, require};
use crate::access::Right;
use crate::faces::xmpp::Request;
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
        id: &str,
        dialect: Dialect,
        limit: Size,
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
            fragments: Some(Fragments::new(id, dialect, limit)),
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

pub async fn request(iot: &Iot, request: &Request, dialect: Dialect) -> Outcome {
    require(request, Right::Read)?;
    let asked = sensor::Request::parse(&request.payload)?;
    let (id, when) = (
        asked.id.clone(),
        asked.when.filter(|when| *when > Timestamp::now()),
    );
    let named = asked.nodes.len();
    let node = asked.nodes.first().cloned().unwrap_or_default();
    let readout = prepare(asked, request, dialect)?;
    let caller = Paced::new(&request.link, &request.from);

    if let Some(when) = when {
        if when.duration_since(Timestamp::now()) > MAX_SCHEDULE {
            return Err(Refusal::bad_request(
                "a readout can be scheduled 31 days ahead at most",
            ));
        }
        let job = iot
            .jobs
            .admit(&request.from, JobKind::Readout, &id, named)?;
        _ = request
            .reply(Some(sensor::accepted(&id, true, dialect)))
            .await;
        job.spawn(async move {
            sleep_until(when).await;
            caller.link().online().await;
            let started = sensor::started(&id, dialect);
            deliver(Some(started), readout, caller, (&id, dialect, &node)).await;
        });
        return Ok(None);
    }

    let (first, readout) = readout.advance().await;
    let acknowledgement = match dialect {
        Dialect::Neuro(_) if readout.is_over() => return Ok(first),
        Dialect::Neuro(_) => sensor::started(&id, dialect),
        Dialect::Xsf => sensor::accepted(&id, false, dialect),
    };
    let job = iot
        .jobs
        .admit(&request.from, JobKind::Readout, &id, named)?;
    _ = request.reply(Some(acknowledgement)).await;
    job.spawn(async move { deliver(first, readout, caller, (&id, dialect, &node)).await });
    Ok(None)
}

/// A readout that breaks ends with an error: going on would hide the gap in it.
async fn deliver(
    first: Option<Element>,
    readout: Readout,
    mut caller: Paced,
    (id, dialect, node): (&str, Dialect, &NodeRef),
) {
    let whole = async {
        if let Some(first) = first {
            caller.send(first).await?;
        }
        readout.stream(&mut caller).await
    };
    if whole.await.is_err() {
        dropped("xmpp_readout", "interrupted");
        let mut ending = Fragments::new(id, dialect, fragment_limit(caller.link()));
        ending.push(
            Some(node),
            &problem("The connection broke, so this readout is incomplete."),
        );
        for reply in ending.finish() {
            caller.apologize(reply).await;
        }
    }
}

/// A readout that has ended by itself is cancelled as well as it can be, so that is no error.
pub fn cancel(iot: &Iot, request: &Request, dialect: Dialect) -> Outcome {
    require(request, Right::Read)?;
    let id = sensor::request_id(&request.payload)?;
    iot.jobs.end(&request.from, JobKind::Readout, id);
    Ok(sensor::cancelled(id, dialect))
}

/// Checks the request now. Devices are looked up as the readout reaches them.
fn prepare(
    asked: sensor::Request,
    request: &Request,
    dialect: Dialect,
) -> Result<Readout, Refusal> {
    let (view, limit) = (&request.view, fragment_limit(&request.link));
    jobs::check_id(&asked.id)?;
    nodes::check_count(&asked.nodes)?;
    let has_period = asked.from.is_some() || asked.to.is_some();
    let mut selection = Selection::new(asked.fields, asked.categories, has_period)?;
    selection.within(asked.from, asked.to);

    // No node means every node in XEP-0323, and none in its successor.
    if asked.nodes.is_empty() && dialect == Dialect::Xsf {
        let all = view
            .all()
            .map(|device| (nodes::reference(&device.id), Some(device)));
        return Ok(Readout::new(
            &asked.id, dialect, limit, view, &selection, all,
        ));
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
    Ok(Readout::new(
        &asked.id, dialect, limit, view, &selection, subjects,
    ))
}

pub async fn sleep_until(time: Timestamp) {
    while let Ok(left) = Duration::try_from(time.duration_since(Timestamp::now())) {
        tokio::time::sleep(left.min(CLOCK_CHECK)).await;
    }
}
