//! The concentrator: every device as a node of one source.

mod browse;
mod changes;
mod commands;
mod describe;
mod edit;
mod forms;
mod listing;
mod query;
mod sniffer;

use hibridge_interfaces::stanza::concentrator::{self, Operation};
use hibridge_interfaces::stanza::{Family, NodeRef, Protocol, Size, Tag};

pub use self::changes::Subscribers;
pub use self::edit::NEW_NODE_ID;
pub use self::listing::{all_roots, node_list, too_many_nodes};
pub use self::query::aborted as query_aborted;
pub use self::sniffer::expired as sniffer_expired;
use super::refusal::Refusal;
use super::{Iot, Outcome, blocking, nodes};
use crate::access::Right;
use crate::faces::xmpp::iot::inquiry::Inquiry;
use crate::hub::{Shift, View};

/// A request, with what it takes to answer it.
struct Call {
    asked: concentrator::Request,
    view: View,
    family: Family,
    /// How large the reply can be.
    limit: Size,
}

impl Call {
    fn tag(&self, name: &'static str) -> Tag {
        tag(name, self.family)
    }

    /// The node of an operation on a single one.
    fn node(&self) -> Result<&NodeRef, Refusal> {
        self.asked
            .nodes
            .first()
            .ok_or_else(|| Refusal::bad_request("the request names no node"))
    }
}

fn tag(name: &'static str, family: Family) -> Tag {
    Tag::new(name, family.namespace(Protocol::Concentrator))
}

pub async fn handle(iot: &Iot, request: &Inquiry, family: Family) -> Outcome {
    use Operation::*;

    let name = request.payload.name();
    let operation = Operation::from_name(name).ok_or_else(|| Refusal::unknown_operation(name))?;
    let needs = |right| -> Result<Call, Refusal> {
        request.require(right)?;
        if operation.is_set() {
            request.require_set()?;
        }
        let asked = concentrator::Request::parse(&request.payload)?;
        nodes::check_count(&asked.nodes)?;
        let view = request.view.clone();
        Ok(Call {
            asked,
            view,
            family,
            limit: request.line.reply_limit(),
        })
    };
    // These walk every device.
    let walk = async |list: fn(&Call) -> Outcome| {
        let call = needs(Right::Read)?;
        blocking(move || list(&call)).await
    };
    // One who may only control must still learn how.
    let read_or_control =
        || needs(Right::Read).or_else(|refusal| needs(Right::Control).map_err(|_| refusal));

    match operation {
        GetCapabilities => {
            let names = Operation::ALL.iter().map(|operation| operation.name());
            Ok(Some(concentrator::strings("strings", names, family)))
        }
        GetAllDataSources | GetRootDataSources => walk(browse::sources).await,
        GetChildDataSources => browse::child_sources(&needs(Right::Read)?),
        ContainsNode => browse::contains_node(&needs(Right::Read)?),
        ContainsNodes => browse::contains_nodes(&needs(Right::Read)?),
        GetNode => browse::node(&needs(Right::Read)?),
        GetNodes => browse::nodes(&needs(Right::Read)?),
        GetNodeInheritance => browse::inheritance(&needs(Right::Read)?),
        GetAncestors => browse::ancestors(&needs(Right::Read)?),
        GetAllNodes => walk(listing::all).await,
        GetRootNodes => walk(listing::roots).await,
        GetChildNodes => walk(listing::children).await,

        GetNodeParametersForEdit | GetCommonNodeParametersForEdit => {
            edit::form(&needs(Right::Admin)?)
        }
        SetNodeParametersAfterEdit | SetCommonNodeParametersAfterEdit => {
            edit::apply(&needs(Right::Admin)?).await
        }
        GetAddableNodeTypes => edit::addable_types(&needs(Right::Admin)?),
        GetParametersForNewNode => edit::creation_form(&needs(Right::Admin)?),
        CreateNewNode => edit::create(&needs(Right::Admin)?).await,
        DestroyNode => edit::destroy(&needs(Right::Admin)?).await,
        MoveNodeUp | MoveNodesUp => edit::shift(&needs(Right::Admin)?, Shift::Up, iot).await,
        MoveNodeDown | MoveNodesDown => edit::shift(&needs(Right::Admin)?, Shift::Down, iot).await,

        Subscribe => changes::subscribe(needs(Right::Read)?, iot, request),
        Unsubscribe => changes::unsubscribe(&needs(Right::Read)?, iot, request),

        GetNodeCommands | GetCommonNodeCommands => commands::list(&read_or_control()?),
        GetCommandParameters | GetCommonCommandParameters => commands::form(&read_or_control()?),
        ExecuteNodeCommand | ExecuteCommonNodeCommand => {
            commands::execute(&needs(Right::Control)?).await
        }
        ExecuteNodeQuery | ExecuteCommonNodeQuery => {
            query::execute(needs(Right::Read)?, iot, request)
        }
        AbortNodeQuery | AbortCommonNodeQuery => {
            query::abort(&needs(Right::Read)?, iot, request).await
        }

        RegisterSniffer => sniffer::register(&needs(Right::Admin)?, iot, request),
        UnregisterSniffer => sniffer::unregister(&needs(Right::Admin)?, iot, request),
        _ => Err(Refusal::unknown_operation(name)),
    }
}
