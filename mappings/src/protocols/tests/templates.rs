//! The templates of Home Assistant's discovery.

use serde_json::json;

use super::homeassistant::{discover, with};

#[test]
fn templates_as_devices_write_them() {
    for (template, payload, expected) in [
        (
            "{{ value_json['a-b'][1] | int }}",
            r#"{"a-b":[0,"7.9"]}"#,
            Some("7"),
        ),
        (
            "{{ (value_json.t | float(0) * 0.1) | round(1) }}",
            r#"{"t":"215"}"#,
            Some("21.5"),
        ),
        ("{{ value | round(1, default=0) }}", "2.26", Some("2.3")),
        (
            "{% if is_number(value) and value | int > -1 %}{{ value }}{% endif %}",
            "3",
            Some("3"),
        ),
        (
            "{% if value | is_number %}{{ value }}{% else %}None{% endif %}",
            "n/c",
            None,
        ),
        ("{{ value.split(';')[1] | multiply(2) }}", "1;4", Some("8")),
        (
            "{{ '{:.1f}000000'.format(value | float) }}",
            "2.26",
            Some("2.3"),
        ),
        ("{{ '.'.join(value.split(';')) }}", "1;5", Some("1.5")),
        (
            "{{ (value_json | tojson(4000000000) | from_json).t }}",
            r#"{"t":4}"#,
            Some("4"),
        ),
        (
            "{{ value_json | tojson(indent=2) | from_json | to_json }}",
            "4",
            Some("4"),
        ),
        ("{{ value_json.get('t', '') }}", "{}", None),
        ("{{ value_json.t | float }}", "{}", None),
        ("{{ value_json.t | float(0) }}", r#"{"t":null}"#, None),
        (
            "{{ value_json.t | int(default=0) }}",
            r#"{"t":"unavailable"}"#,
            None,
        ),
        ("{{ value_json.t / 10 }}", "{}", None),
        ("{{ value_json.a.b }}", "{}", None),
    ] {
        let mut rig = with(
            "sensor",
            json!({"stat_t": "s", "unit_of_meas": "W", "val_tpl": template}),
        );
        rig.send("s", payload);
        assert_eq!(
            rig.history("box", "Power"),
            Vec::from_iter(expected.map(|watts| format!("{watts} W"))),
            "{template}"
        );
        rig.assert_no_rejections();
    }
}

#[test]
fn metering_changes_no_result() {
    let payload = json!({
        "ENERGY": {"Power": [3, 4]}, "switch:0": {"output": true}, "state": "ON", "tempc": 21.5,
        "hex": "0a1b", "list": [{"id": "a", "v": 1}, {"id": "b", "v": 2}], "path": "x"
    });
    for (template, expected) in [
        ("{{ value_json['ENERGY']['Power'][1] }}", "4"),
        ("{{ value_json.tempc | is_defined }}", "21.5"),
        (
            "{% if value_json['switch:0'].output %}on{% else %}off{% endif %}",
            "on",
        ),
        ("{{ value_json.path | default('',True) | lower }}", "x"),
        (
            "{{ 'yes' if 'state' in value_json and not value_json.a or 0 else 'no' }}",
            "yes",
        ),
        (
            "{% set map = {'ON': 'heat', 'OFF': 'off'} %}{{ map[value_json.state] }}",
            "heat",
        ),
        ("{{ {'ON': 'a'}.get(value_json.state, 'b') }}", "a"),
        (
            "{% for item in value_json.list if item.v > 1 %}{{ item.id }}{{ loop.index }}{% else %}no{% endfor %}",
            "b1",
        ),
        (
            "{% for key, item in value_json.ENERGY.items() %}{{ key }}{{ item[0] }}{% endfor %}",
            "Power3",
        ),
        (
            "{{ (value_json.list | selectattr('id', 'eq', 'b') | first).v }}",
            "2",
        ),
        ("{{ value_json.list | map(attribute='v') | sum }}", "3"),
        ("{{ value_json.hex[2:] | int(base=16) }}", "27"),
        (
            "{{ value_json.hex | batch(2) | map('join') | join(':') }}",
            "0a:1b",
        ),
        ("{{ '%02x*%s' | format(10, 'é') }}", "0a*é"),
        ("é{{ 7 // 2 * 3 ** 2 * -1 }}*{{ 'ab'*2 }}", "é-27*abab"),
        ("{{ '{}-{}'.format(*value_json.ENERGY.Power) }}", "3-4"),
        ("{{ 'in' if 20 < value_json.tempc < 22 else 'out' }}", "in"),
        (
            "{{ 'same' if (1, 2) + (3,) == (1, 2, 3) else 'other' }}",
            "same",
        ),
        (
            "{% macro twice(n=1) %}{{ n * 2 }}{% endmacro %}{{ twice() }}{{ twice(n=4) }}",
            "28",
        ),
        ("{% filter upper %}a{% endfilter %}", "A"),
    ] {
        let config = json!({"stat_t": "s", "name": "Note", "val_tpl": template});
        let mut rig = with("sensor", config);
        rig.send("s", payload.clone());
        rig.assert_only("box", &[&format!("Note = {expected}")]);
    }
}

#[test]
fn a_member_is_read_from_a_payload_of_any_size() {
    let template = "{{ value_json.a['b'] }}";
    let config = json!({"stat_t": "s", "unit_of_meas": "V", "val_tpl": template});
    let mut rig = with("sensor", config);
    rig.send("s", json!({"a": {"b": 5, "rest": vec![0; 50_000]}}));
    rig.assert_only("box", &["Voltage = 5 V"]);
}

const TOO_MUCH: &str = "too many steps or handles too much data";

/// The template is rejected for this reason, and the entity beside it is read.
#[track_caller]
fn assert_stopped(template: &str, reason: &str) {
    println!("{template:.200}");
    let mut rig = with("sensor", json!({"stat_t": "s", "val_tpl": template}));
    let good = json!({"stat_t": "s", "unit_of_meas": "V", "val_tpl": "{{ value }}"});
    discover(&mut rig, "sensor", "other", good);
    rig.send("s", "5");
    rig.assert_rejected(reason);
    rig.assert_only("box", &["Voltage = 5 V"]);
}

#[test]
fn a_value_cannot_double_without_end() {
    for (first, next) in [
        ("1", "[a, a]"),
        ("1", "(a, a)"),
        ("1", "{'x': a, 'y': a}"),
        ("1", "{a: a}"),
        ("1", "dict(x=a, y=a)"),
        ("1", "[a] * 2"),
        ("1", "[a] | batch(2, a)"),
        ("[1]", "a | zip(a, a)"),
        ("[1]", "a + a"),
        ("[1]", "a | chain(a)"),
        ("'x'", "a ~ a"),
        ("'x'", "a + a"),
        ("'x'", "a | replace('x', 'xx')"),
        ("'x'", "'{0}{0}'.format(a)"),
        ("'\"'", "a | to_json"),
    ] {
        let doubling = format!("{{% set a = {next} %}}").repeat(40);
        let template = format!("{{% set a = {first} %}}{doubling}{{{{ a }}}}");
        assert_stopped(&template, TOO_MUCH);
    }
}

#[test]
fn a_small_value_hides_no_work() {
    for (first, next) in [("[5]", "(a + a)[1:]"), ("{'x': 5}", "a | chain(a)")] {
        let doubling = format!("{{% set a = {next} %}}").repeat(60);
        let template = format!("{{% set a = {first} %}}{doubling}{{{{ a | list | length }}}}");
        let mut rig = with(
            "sensor",
            json!({"stat_t": "s", "unit_of_meas": "V", "val_tpl": template}),
        );
        rig.send("s", "5");
        rig.assert_only("box", &["Voltage = 1 V"]);
    }
}

#[test]
fn one_step_cannot_run_away() {
    for expression in [
        "[1] * 99999999",
        "([[1] * 99999] * 99999) | tojson",
        // Constants, which the compiler would work out.
        "([1] * 99999999) ~ ''",
        "[1] * 99999999 == 99999999 * [1]",
        "2 in [1] * 99999999",
        // Sizes that a number sets.
        "'x' * 99999999",
        "range(99999) | join",
        "'{:2000000000}'.format(1)",
        "'{:}>2000000000}'.format(1)",
        "'%2000000000d' | format(1)",
        "'%.2000000000f' | format(1)",
        "'a' | indent(2000000000, true)",
        "[1] | slice(2000000000)",
        "[1] | batch(2000000000, 0)",
        "(['a'] * 3000) | map('batch', 20000, 0)",
        // Products of two sizes.
        "('{0}' * 20000).format('a' * 60000)",
        "('%(a)s' * 10000) | format(a='a' * 60000)",
        "('a' * 60000) | replace('a', 'a' * 60000)",
        "('a' * 60000).join('a' * 60000)",
        "('a' * 60000).strip('b' * 60000 ~ 'a')",
        "('a' * 60000) | trim('b' * 60000 ~ 'a')",
        "range(2000) | sort(attribute='a,' * 30000)",
        "(['b' * 90000] + ['a'] * 2000) | max",
    ] {
        assert_stopped(&format!("{{{{ {expression} }}}}"), TOO_MUCH);
    }
}

#[test]
fn a_template_cannot_loop_nest_or_panic() {
    let chain = |link: &str, count| format!("{{{{ value{} }}}}", link.repeat(count));
    let branches = format!("{{% if 0 %}}{}{{% else %}}", "{%elif 0%}".repeat(340));
    for (template, reason) in [
        (
            "{% for a in range(999) %}{% for b in range(999) %}{% endfor %}{% endfor %}",
            TOO_MUCH,
        ),
        (
            "{% macro f() %}{{ f() }}{{ f() }}{% endmacro %}{{ f() }}",
            "recursion limit",
        ),
        (
            "{% for a in [1] recursive %}{{ loop([1, 1]) }}{% endfor %}",
            "recursion limit",
        ),
        ("{% block a %}{{ self.a() }}{% endblock %}", "unknown block"),
        ("{% include '{{ value }}' %}", "template not found"),
        (
            "{% set a = namespace() %}{% set a.a = a %}",
            "unknown function",
        ),
        (
            "{% for a in [1] %}{{ loop.changed(loop) }}{% endfor %}",
            "unknown method",
        ),
        (
            "{% for a in [1] %}{{ loop.cycle() }}{% endfor %}",
            "unknown method",
        ),
        (
            "{{ [[1] | chain(2), [1] | chain(2)] | sort }}",
            "not iterable",
        ),
        (
            "{{ range(9223372036854775807, -1, -1) }}",
            "the template fails",
        ),
        ("{{ 9 ** 999999999 }}", "unable to calculate"),
        ("{{ broken", "syntax error"),
        (&"{% set a = [a] %}".repeat(200), "nested more than 32 deep"),
        (&"x".repeat(4097), "longer than 4096 bytes"),
        (&chain("+1", 2000), "more than 256 names"),
        (
            &format!("{{{{ {}1 }}}}", "-".repeat(4000)),
            "more than 256 names",
        ),
        // As deep as the compiler can be made to go.
        (
            &format!("{branches}{}{{% endif %}}", chain("*9", 250)),
            TOO_MUCH,
        ),
    ] {
        assert_stopped(template, reason);
    }
}

#[test]
fn availability_and_command_templates_are_bounded_too() {
    let template = "{{ [value] * 99999999 }}";
    let config = json!({"stat_t": "s", "cmd_t": "c", "cmd_tpl": template, "avty_t": "a", "avty_tpl": template});
    let mut rig = with("switch", config);
    rig.send("s", "ON");
    rig.send("a", "offline");
    rig.assert_rejected("availability: the template fails");
    let refusal = rig.try_control("box", json!({"Digital Output": true}));
    assert!(refusal.is_err_and(|reason| reason.contains(TOO_MUCH)));
}

#[test]
fn whole_numbers_are_neither_cut_nor_rounded() {
    for (template, payload, expected) in [
        (
            "{{ value | round }}",
            "9007199254740993",
            "9007199254740993",
        ),
        ("{{ ((value | int) / 1e29) | round }}", "1e30", "10"),
        ("{{ ((value | round) / 1e29) | round }}", "1e30", "10"),
    ] {
        let mut rig = with(
            "sensor",
            json!({"stat_t": "s", "name": "Note", "val_tpl": template}),
        );
        rig.send("s", payload);
        rig.assert_only("box", &[&format!("Note = {expected}")]);
    }
}

#[test]
fn text_that_is_no_number_is_counted_whatever_it_says() {
    let mut rig = with(
        "sensor",
        json!({"stat_t": "s", "val_tpl": "{{ value | float }}"}),
    );
    rig.send("s", "nonesuch");
    rig.assert_rejected("is not a number");
}
