use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::xml;
use crate::stanza::control::{ParamError, Set, SetResult};
use crate::stanza::events::Subscribe;
use crate::stanza::form::Form;
use crate::stanza::sensor::{Entry, Fragments, Reply, Request};
use crate::stanza::{Family, Size};
use crate::{Categories, Field, FieldSpec, Input, Quality, Value};

#[test]
fn a_bad_field_costs_only_itself() {
    let reply = Reply::parse(&xml(
        "<resp xmlns='urn:nf:iot:sd:1.0' id='1'><ts v='2018-07-18T15:19:57.732'>
           <q n='Flow' v='NaN'/><hologram n='Face' v='1'/><b n='Motion' m='true' v='true'/>
         </ts><ts v='noon'><i n='Lost' v='1'/></ts></resp>",
    ))
    .unwrap();
    let [Entry::Field { field, .. }] = &reply.data.nodes[0].entries[..] else {
        panic!("{reply:?}");
    };
    assert_eq!(field.time.to_string(), "2018-07-18T15:19:57.732Z");
    assert_eq!(reply.data.skipped.len(), 3);
    assert_eq!(
        reply.data.skipped[0].to_string(),
        "<q>: Flow='NaN' is not a finite number"
    );
}

#[test]
fn the_ends_of_dotnet_time_are_open_bounds() {
    let request = Request::parse(&xml("<req xmlns='urn:ieee:iot:sd:1.0' id='1'
        from='0001-01-01T00:00:00.000' to='9999-12-31T23:59:59.999Z'/>"))
    .unwrap();
    assert!(request.from < Some(Timestamp::UNIX_EPOCH));
    assert_eq!(request.to, Some(Timestamp::MAX));
}

#[test]
fn any_period_of_history_is_history() {
    let request = xml("<req xmlns='urn:xmpp:iot:sensordata' seqnr='1' historicalDay='true'/>");
    let categories = Request::parse(&request).unwrap().categories;
    assert_eq!(categories, Categories::HISTORICAL);
}

#[test]
fn subscriptions_take_days_and_an_empty_baseline_but_no_negative_step() {
    let subscribe = |attributes: &str, field: &str| {
        Subscribe::parse(&xml(&format!(
            "<subscribe xmlns='urn:nf:iot:events:1.0' id='1' {attributes}><f n='A' {field}/></subscribe>"
        )))
    };
    let parsed = subscribe("maxAge='P1Y2DT1.5S'", "v=''").unwrap();
    assert_eq!(
        parsed.max_age,
        Some(Duration::from_millis(367 * 86_400_000 + 1500))
    );
    assert_eq!(parsed.fields[0].baseline, None);
    assert!(subscribe("minInt='-PT1S'", "").is_err());
    assert!(subscribe("", "by='-1'").is_err());
}

#[test]
fn a_set_is_read_whole_or_not_at_all() {
    let set = |inner: &str| {
        Set::parse(&xml(&format!(
            "<set xmlns='urn:nfi:iot:ctr:1.0'>{inner}</set>"
        )))
    };
    assert!(set("<b n='A' v='true'/><q n='B' v='1'/>").is_err());
    assert!(set("<b n='A'/>").is_err());
    assert!(set("<nd/><b n='A' v='true'/>").is_err());
    assert!(set("<x xmlns='jabber:x:data' type='cancel'/>").is_err());
    assert_eq!(
        set("<db n='A' v='70' u='°F'/>").unwrap().settings[0].text,
        "70 °F"
    );
}

#[test]
fn failures_in_their_older_forms() {
    let error = xml("<paramError xmlns='urn:nf:iot:ctr:1.0' n='Lamp'>No.</paramError>");
    assert_eq!(ParamError::parse(&error).unwrap().name, "Lamp");
    let result = xml("<setResponse xmlns='urn:xmpp:iot:control' responseCode='Locked'/>");
    assert!(SetResult::parse(&result).is_err());
}

#[test]
fn a_value_too_long_for_any_reply_becomes_an_error() {
    let limit = Size {
        bytes: 1000,
        elements: 10,
    };
    let value = Value::String("x".repeat(2000).into());
    let field = Field {
        spec: Arc::new(FieldSpec::new("Log", value.field_type())),
        value,
        quality: Quality::empty(),
        time: Timestamp::UNIX_EPOCH,
    };
    let mut fragments = Fragments::new("1", Family::Nfi, limit);
    assert_eq!(fragments.push(None, &field.into()), None);
    let reply = Reply::parse(&fragments.finish()[0]).unwrap();
    let expected = Entry::Error {
        time: Timestamp::UNIX_EPOCH,
        text: "The value of Log is too long to send.".into(),
    };
    assert_eq!(reply.data.nodes[0].entries, [expected]);
}

#[test]
fn an_open_list_of_numbers_takes_others_too() {
    for (method, is_taken) in [("open", true), ("basic", false)] {
        let form = xml(&format!(
            "<x xmlns='jabber:x:data' type='form'><field var='N' type='list-single'>\
             <validate xmlns='http://jabber.org/protocol/xdata-validate' datatype='xs:int'>\
             <{method}/></validate><option><value>1</value></option></field></x>"
        ));
        let spec = Form::parse(&form).unwrap().fields.remove(0).spec;
        assert_eq!(spec.accept(&Input::Text("3".into())).is_ok(), is_taken);
    }
}
