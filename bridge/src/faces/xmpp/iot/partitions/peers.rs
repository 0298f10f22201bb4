//! Passing a request to a replica of a shard, and answering those that others pass to us.

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, future};
use jiff::{SignedDuration, Timestamp};
use minidom::Element;
use tokio::sync::mpsc;
use xmpp_parsers::stanza_error::DefinedCondition;

use super::wire::Envelope;
use crate::cluster::calls::CallError;
use crate::cluster::{Cluster, Name};
use crate::faces::xmpp::iot::Iot;
use crate::faces::xmpp::iot::inquiry::Inquiry;
use crate::faces::xmpp::iot::line::{Broken, Frame, Line};
use crate::faces::xmpp::iot::refusal::Refusal;
use crate::links::xmpp::Kind;
use crate::tasks::Tasks;

/// A `set` that took longer than this to reach us is not run, as its sender is about to give up.
const MAX_TRANSIT: SignedDuration = SignedDuration::from_secs(4);
const QUEUED_FRAMES: usize = 2;
const STOP_PATIENCE: Duration = Duration::from_secs(1);

/// Which of a shard's replicas is asked, and for how long.
#[derive(Clone, Copy, PartialEq)]
pub enum Peer {
    Any,
    /// Subscriptions have calls of their own, so that they cannot use up those of other requests.
    Lasting,
    /// The one that has the lease, and so the traffic.
    Holder,
}

impl Peer {
    fn call_name(self) -> &'static str {
        match self {
            Self::Any => "any.xmpp",
            Self::Lasting => "lasting.xmpp",
            Self::Holder => "holder.xmpp",
        }
    }
}

/// The messages that follow an answer. Dropping it ends the job that sends them.
pub struct Messages(BoxStream<'static, Result<Frame, CallError>>);

impl Messages {
    /// `None` once the job has ended by itself.
    pub async fn next(&mut self) -> Result<Option<Element>, Broken> {
        match self.0.next().await {
            Some(Ok(Frame::Message(payload))) => Ok(Some(payload)),
            Some(Ok(Frame::End)) => Ok(None),
            _ => Err(Broken),
        }
    }
}

pub type Opened = Result<(Option<Element>, Messages), Refusal>;

#[derive(Clone)]
pub struct Peers {
    pub cluster: Cluster,
    pub iot: Arc<Iot>,
}

impl Peers {
    pub fn serve(&self, tasks: &Tasks) {
        if self.cluster.settings().shards.is_split() {
            self.serve_as(Peer::Any, tasks);
            self.serve_as(Peer::Lasting, tasks);
        }
        let (peers, stopping) = (self.clone(), tasks.stopping());
        tasks.spawn(async move {
            let mut acting = peers.cluster.acting();
            while !stopping.is_cancelled() {
                let term = Tasks::default();
                let serve = async {
                    acting.wait_for(|acting| *acting).await.map(drop)?;
                    peers.serve_as(Peer::Holder, &term);
                    acting.wait_for(|acting| !acting).await.map(drop)
                };
                let outcome = stopping.run_until_cancelled(serve).await;
                term.stop(STOP_PATIENCE).await;
                if !matches!(outcome, Some(Ok(()))) {
                    return;
                }
            }
        });
    }

    fn serve_as(&self, peer: Peer, tasks: &Tasks) {
        let iot = self.iot.clone();
        self.cluster.serve(peer.call_name(), tasks, move |bytes| {
            let refuse = |condition, text| {
                stream::iter([Frame::Answer(Err(Refusal::new(condition, text)))]).boxed()
            };
            let frames = match Envelope::decode(&bytes) {
                None => refuse(
                    DefinedCondition::InternalServerError,
                    "the replicas run different versions",
                ),
                Some((envelope, sent))
                    if envelope.kind == Kind::Set
                        && Timestamp::now().duration_since(sent) > MAX_TRANSIT =>
                {
                    refuse(
                        DefinedCondition::RemoteServerTimeout,
                        "this request was too long on its way, so it was not run",
                    )
                }
                Some((envelope, _)) => answer(iot.clone(), envelope),
            };
            frames.map(Frame::encode).boxed()
        });
    }

    pub fn is_here(&self, shard: &Name, peer: Peer) -> bool {
        shard == self.cluster.settings().shards.own()
            && (peer != Peer::Holder || *self.cluster.acting().borrow())
    }

    pub async fn open(&self, shard: &Name, peer: Peer, envelope: Envelope) -> Opened {
        let mut frames = if self.is_here(shard, peer) {
            answer(self.iot.clone(), envelope).map(Ok).boxed()
        } else {
            let frames = self
                .cluster
                .call(shard, peer.call_name(), envelope.encode());
            frames
                .map(|bytes| Frame::decode(&bytes?).ok_or(CallError::Silence))
                .boxed()
        };
        let error = match frames.next().await {
            Some(Ok(Frame::Answer(outcome))) => return Ok((outcome?, Messages(frames))),
            Some(Err(error)) => error,
            _ => CallError::Silence,
        };
        let condition = match error {
            CallError::Nobody => DefinedCondition::RecipientUnavailable,
            CallError::TooLarge => DefinedCondition::ResourceConstraint,
            CallError::Silence => DefinedCondition::RemoteServerTimeout,
        };
        Err(Refusal::new(
            condition,
            format!("partition {shard}: {error}"),
        ))
    }

    /// Each shard's outcome, in the order of the parts.
    pub async fn open_all(&self, peer: Peer, parts: Vec<(&Name, Envelope)>) -> Vec<Opened> {
        let calls: Vec<_> = parts
            .into_iter()
            .map(|(shard, envelope)| self.open(shard, peer, envelope))
            .collect();
        future::join_all(calls).await
    }
}

fn answer(iot: Arc<Iot>, envelope: Envelope) -> BoxStream<'static, Frame> {
    let (frames, mut messages) = mpsc::channel(QUEUED_FRAMES);
    let first = async move {
        let Envelope {
            from,
            kind,
            payload,
            max_stanza_bytes,
            resumed,
        } = envelope;
        let (view, line) = (
            iot.view(&from),
            Line::Relayed {
                frames,
                max_stanza_bytes,
            },
        );
        let mut inquiry = Inquiry::new(from, kind, payload, view, line);
        inquiry.resumed = resumed;
        Frame::Answer(iot.serve(&inquiry).await)
    };
    stream::once(first)
        .chain(stream::poll_fn(move |context| messages.poll_recv(context)))
        .boxed()
}
