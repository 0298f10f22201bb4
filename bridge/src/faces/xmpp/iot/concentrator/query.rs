//! The one query that every device has: its history, as a table.

use std::collections::BTreeSet;
use std::sync::Arc;

use hibridge_interfaces::stanza::concentrator::{Command, CommandType, Operation};
use hibridge_interfaces::stanza::form::{Form, FormField};
use hibridge_interfaces::stanza::{Family, NodeRef, Size, Tag};
use hibridge_interfaces::{Field, ParameterSpec, ParameterType, Value};
use minidom::Element;

use super::{Call, commands, forms, tag};
use crate::access::Right;
use crate::faces::xmpp::iot::inquiry::Inquiry;
use crate::faces::xmpp::iot::jobs::JobKind;
use crate::faces::xmpp::iot::line::Broken;
use crate::faces::xmpp::iot::pace::Paced;
use crate::faces::xmpp::iot::refusal::Refusal;
use crate::faces::xmpp::iot::selection::unreadable_history;
use crate::faces::xmpp::iot::{Iot, Outcome, blocking, nodes};
use crate::hub::{Device, History, View};

pub const HISTORY: &str = "hibridge.History";
const TABLE: &str = "history";
/// A longer list of fields is no menu, so the form takes a name as text instead.
const MAX_MENU: usize = 200;
/// The elements of one more record, and of those around the records.
const SPARE_ELEMENTS: usize = 16;

pub fn command() -> Command {
    Command {
        id: HISTORY.into(),
        name: "History".into(),
        command_type: CommandType::Query,
    }
}

pub fn form(devices: &[Arc<Device>]) -> Form {
    let names = devices
        .iter()
        .flat_map(|device| device.series().map(|(_, spec)| spec.name.clone()));
    let names: BTreeSet<_> = names.collect();
    let mut field = ParameterSpec::new("Field", ParameterType::String);
    if names.len() <= MAX_MENU {
        field.options = names.into_iter().collect();
    }
    let [from, to] = ["From", "To"].map(|name| ParameterSpec::new(name, ParameterType::DateTime));
    Form::new(
        "History",
        [field, from, to]
            .map(|spec| FormField::new(spec, None))
            .into(),
    )
}

pub fn execute(call: Call, iot: &Iot, request: &Inquiry) -> Outcome {
    let devices = nodes::each(&call.view, &call.asked.nodes, nodes::readable)?;
    if call.asked.command != HISTORY {
        return Err(Refusal::not_found("query", &call.asked.command));
    }
    let filled = forms::check(&call, form(&devices))?;
    let given = |wanted: &str| {
        filled
            .iter()
            .find(|(name, _)| &**name == wanted)
            .and_then(|(_, value)| value.clone())
    };
    let field = given("Field").map(|name| name.to_string());
    let [from, to] = ["From", "To"].map(|name| match given(name) {
        Some(Value::DateTime(time)) => Some(time),
        _ => None,
    });
    let common = call.asked.operation == Operation::ExecuteCommonNodeQuery;
    let result =
        common.then(|| commands::partial_execution(&call, devices.iter().map(|_| None)).build());
    if result
        .as_ref()
        .is_some_and(|result| !Size::of(result).fits(call.limit))
    {
        return Err(Refusal::bad_request(
            "the query names too many nodes for its reply",
        ));
    }

    let job = iot
        .jobs
        .admit(request, JobKind::Query, &call.asked.query_id, devices.len())?;
    let mut report = Report {
        caller: Paced::new(&request.line),
        family: call.family,
        query_id: call.asked.query_id.clone(),
        limit: request.line.fragment_limit(),
        sent: 0,
    };
    job.spawn(async move {
        for (node, device) in call.asked.nodes.iter().zip(devices) {
            let (view, field) = (call.view.clone(), field.clone());
            let id = device.id.clone();
            let is_wanted = move |name: &str| field.as_ref().is_none_or(|field| field == name);
            let history =
                blocking(move || view.history(&id, |spec| is_wanted(&spec.name), from, to)).await;
            if report
                .table(node, &call.view, &device, history)
                .await
                .is_err()
            {
                return report.give_up(node).await;
            }
        }
    });
    Ok(result)
}

pub async fn abort(call: &Call, iot: &Iot, request: &Inquiry) -> Outcome {
    if !iot
        .jobs
        .end(&request.from, JobKind::Query, &call.asked.query_id)
    {
        return Err(Refusal::not_found("running query", &call.asked.query_id));
    }
    if let Some(node) = call.asked.nodes.first() {
        _ = request
            .line
            .send(aborted(node, &call.asked.query_id, call.family))
            .await;
    }
    Ok(None)
}

pub fn aborted(node: &NodeRef, query_id: &str, family: Family) -> Element {
    progress(node, query_id, family)
        .child(tag("queryAborted", family))
        .build()
}

fn progress(node: &NodeRef, query_id: &str, family: Family) -> Tag {
    node.onto(tag("queryProgress", family), family)
        .attr("queryId", query_id)
}

struct Report {
    caller: Paced,
    family: Family,
    query_id: String,
    limit: Size,
    sent: u64,
}

impl Report {
    async fn table(
        &mut self,
        node: &NodeRef,
        view: &View,
        device: &Device,
        mut history: Option<History>,
    ) -> Result<(), Broken> {
        let (family, limit) = (self.family, self.limit);
        let column = |name| {
            tag("column", family)
                .attr("columnId", name)
                .attr("header", name)
        };
        let table = tag("newTable", family)
            .attr("tableId", TABLE)
            .attr("tableName", "History");
        let table = table.children(["Time", "Field", "Value", "Unit"].map(column));
        let title = tag("title", family).attr("name", format!("History of {}", device.id));
        self.send(node, [tag("queryStarted", family), title, table])
            .await?;
        while let Some(mut samples) = history
            .take()
            .filter(|_| view.rights().allows(Right::Read, &device.id))
        {
            let parts;
            (parts, history) = blocking(move || {
                let (parts, more) = next_records(&mut samples, family, limit);
                (parts, more.then_some(samples))
            })
            .await;
            self.send(node, parts).await?;
        }
        self.send(
            node,
            [
                tag("tableDone", family).attr("tableId", TABLE),
                tag("queryDone", family),
            ],
        )
        .await
    }

    async fn give_up(&self, node: &NodeRef) {
        let aborted = self.numbered(node).child(tag("queryAborted", self.family));
        self.caller.line().send_when_online(aborted.build()).await;
    }

    async fn send(
        &mut self,
        node: &NodeRef,
        parts: impl IntoIterator<Item = Tag>,
    ) -> Result<(), Broken> {
        let message = self.numbered(node).children(parts);
        self.caller.send(message.build()).await?;
        self.sent += 1;
        Ok(())
    }

    fn numbered(&self, node: &NodeRef) -> Tag {
        // The authors' library drops progress that lacks this number, which their schema lacks.
        let number = (self.family != Family::Nfi).then_some(self.sent + 1);
        progress(node, &self.query_id, self.family).optional("seqNr", number)
    }
}

/// One message's worth, and whether more may follow.
fn next_records(samples: &mut History, family: Family, limit: Size) -> (Vec<Tag>, bool) {
    // Stopping at half leaves room for a last record with a long text.
    let enough = Size {
        bytes: limit.bytes / 2,
        elements: limit.elements - SPARE_ELEMENTS,
    };
    let mut records = tag("newRecords", family).attr("tableId", TABLE);
    let mut size = Size::default();
    while size.fits(enough) {
        match samples.next() {
            Some(Ok(sample)) => {
                let record = record(&sample, family);
                size += Size::of_child(&record);
                records = records.child(record);
            }
            Some(Err(error)) => {
                let message = tag("queryMessage", family).attr("type", "Error");
                return (
                    vec![records, message.text(unreadable_history(&error))],
                    true,
                );
            }
            None => return (vec![records], false),
        }
    }
    (vec![records], true)
}

fn record(sample: &Field, family: Family) -> Element {
    let cell = match sample.value {
        Value::Bool(_) => "boolean",
        Value::Date(_) => "date",
        Value::DateTime(_) => "dateTime",
        Value::Duration(_) => "duration",
        Value::Enum(_) | Value::String(_) => "string",
        Value::Int32(_) => "int",
        Value::Int64(_) => "long",
        Value::Quantity(_) => "double",
        Value::Time(_) => "time",
    };
    tag("record", family)
        .child(tag("dateTime", family).text(sample.time.to_string()))
        .child(tag("string", family).text(&sample.spec.name))
        .child(tag(cell, family).text(sample.value.to_string()))
        .child(
            tag("string", family).text(sample.spec.unit.as_ref().map_or("", |unit| unit.symbol())),
        )
        .build()
}
