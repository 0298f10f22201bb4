//! A request, whether it came over our link or from another replica.

use minidom::Element;
use tokio_util::sync::CancellationToken;
use xmpp_parsers::jid::Jid;

use super::line::Line;
use super::refusal::Refusal;
use crate::access::Right;
use crate::hub::View;
use crate::links::xmpp::Kind;

/// It is dropped once it has been answered, and only then do the jobs that it started begin.
pub struct Inquiry {
    pub from: Jid,
    pub kind: Kind,
    pub payload: Element,
    pub view: View,
    pub line: Line,
    /// It takes up a subscription that another replica had, whose nodes need not all exist now.
    pub resumed: bool,
    pub answered: CancellationToken,
}

impl Inquiry {
    pub fn new(from: Jid, kind: Kind, payload: Element, view: View, line: Line) -> Self {
        Self {
            from,
            kind,
            payload,
            view,
            line,
            resumed: false,
            answered: CancellationToken::new(),
        }
    }

    /// Turns away a caller who has the right to no device at all. The view checks each device.
    pub fn require(&self, right: Right) -> Result<(), Refusal> {
        let allowed = self.view.rights().allows_some(right);
        allowed
            .then_some(())
            .ok_or_else(|| Refusal::forbidden(right))
    }

    /// Only a `set` is guarded against running twice or late, so nothing may be changed by a `get`.
    pub fn require_set(&self) -> Result<(), Refusal> {
        match self.kind {
            Kind::Set => Ok(()),
            Kind::Get => Err(Refusal::bad_request("this goes in an IQ of type set")),
        }
    }
}

impl Drop for Inquiry {
    fn drop(&mut self) {
        self.answered.cancel();
    }
}
