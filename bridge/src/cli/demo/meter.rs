//! A simulated XMPP device with an account of its own, which the bridge has as a remote.

use std::sync::Arc;

use anyhow::Context;
use hibridge_interfaces::stanza::control::{Set, SetResult};
use hibridge_interfaces::stanza::form::{Form, FormField};
use hibridge_interfaces::stanza::sensor::{self, Fragments};
use hibridge_interfaces::stanza::{Family, Protocol, Size};
use hibridge_interfaces::{
    Field, FieldSpec, Input, ParameterSpec, ParameterType, Quality, Unit, Value,
};
use jiff::Timestamp;
use minidom::Element;
use xmpp_parsers::disco::{DiscoInfoResult, Identity};
use xmpp_parsers::jid::Jid;
use xmpp_parsers::ns;
use xmpp_parsers::stanza_error::DefinedCondition;

use crate::config::Config;
use crate::faces::xmpp::{Answer, refuse};
use crate::links::xmpp::{Account, Link};

const JID: &str = "meter@localhost/device";
/// The namespaces that the protocols' authors use.
const FAMILY: Family = Family::Nf;
const SWITCH: &str = "Generating";

/// A solar inverter that can be read and switched. It has no events, so the bridge polls it.
struct Inverter {
    generating: bool,
}

/// Logs in, so that the bridge finds it at once. The future serves, and ends only by failing.
pub async fn start(config: &Config) -> anyhow::Result<impl Future<Output = anyhow::Error> + use<>> {
    let bridge = config
        .xmpp
        .clone()
        .context("the demo has no XMPP account")?
        .account;
    let master = bridge.jid.to_bare();
    let link = Link::connect(Account {
        jid: Jid::new(JID)?,
        ..bridge
    })
    .await?;
    let mut calls = link.calls();
    let mut inverter = Inverter { generating: true };
    Ok(async move {
        while let Some(received) = calls.recv().await {
            let call = received.stanza;
            let answer = match call.caller.from.to_bare() == master {
                true => call.payload.and_then(|payload| inverter.answer(&payload)),
                false => Err(refuse(DefinedCondition::Forbidden, "ask the bridge")),
            };
            // The bridge asks again.
            _ = link.send(call.caller.answer(answer)).await;
        }
        anyhow::anyhow!("the simulated XMPP device has stopped")
    })
}

impl Inverter {
    fn answer(&mut self, request: &Element) -> Answer {
        let bad =
            |error: &dyn std::error::Error| refuse(DefinedCondition::BadRequest, error.to_string());
        let switch = ParameterSpec::new(SWITCH, ParameterType::Bool);
        match request.name() {
            "query" if request.has_ns(ns::DISCO_INFO) => Ok(Some(info().into())),
            "req" => Ok(self.readout(sensor::request_id(request).map_err(|error| bad(&error))?)),
            "getForm" => {
                let field = FormField::new(switch, Some(self.generating.to_string()));
                Ok(Some(
                    Form::new("Inverter", vec![field]).to_element(Some(FAMILY.into())),
                ))
            }
            "set" => {
                let settings = Set::parse(request).map_err(|error| bad(&error))?.settings;
                let setting = settings.into_iter().find(|setting| setting.name == SWITCH);
                let input = Input::Text(setting.map(|setting| setting.text).unwrap_or_default());
                self.generating =
                    switch.accept(&input).map_err(|error| bad(&error))? == Value::Bool(true);
                Ok(Some(SetResult::default().to_element(FAMILY)))
            }
            _ => Err(refuse(
                DefinedCondition::ServiceUnavailable,
                "an inverter cannot do that",
            )),
        }
    }

    fn readout(&self, id: &str) -> Option<Element> {
        let time = Timestamp::now();
        let clouds = (time.as_second() as f64 / 20.0).sin();
        let watts = if self.generating {
            (2400.0 + 600.0 * clouds).round()
        } else {
            0.0
        };
        let mut reply = Fragments::new(
            id,
            FAMILY,
            Size {
                bytes: usize::MAX,
                elements: usize::MAX,
            },
        );
        for (name, value, unit) in [
            ("Power", Value::Quantity(watts), Some("W")),
            (SWITCH, Value::Bool(self.generating), None),
        ] {
            let spec = FieldSpec {
                unit: unit.map(Unit::lenient),
                ..FieldSpec::new(name, value.field_type())
            };
            let field = Field {
                spec: Arc::new(spec),
                value,
                quality: Quality::AUTOMATIC_READOUT,
                time,
            };
            reply.push(None, &field.into());
        }
        reply.finish().pop()
    }
}

fn info() -> DiscoInfoResult {
    let features = [
        ns::DISCO_INFO,
        FAMILY.namespace(Protocol::SensorData),
        FAMILY.namespace(Protocol::Control),
    ];
    DiscoInfoResult {
        node: None,
        identities: vec![Identity::new("client", "bot", "en", "Inverter")],
        features: features.map(String::from).into(),
        extensions: Vec::new(),
    }
}
