use crate::testing::compile;

fn mistakes(yaml: &str) -> Vec<String> {
    compile(yaml)
        .err()
        .unwrap_or_default()
        .iter()
        .map(|mistake| mistake.to_string().replace("\n  hint:", " |"))
        .collect()
}

#[test]
fn all_come_at_once_with_place_and_hint() {
    let yaml = r#"mappings:
  - name: lab
    device: "{idd}"
    interfaces: [sensor:temprature, sensor:humidity, security:door, actuator:lamp]
    expire_after: soon
    read:
      - topic: lab/{id}/json
        fields:
          Temperature: { path: $.t, unit: C }
          Humidity: { pth: $.h }
          Open: { path: open, type: string }
    control:
      Fan: { topic: "lab/+/set" }
"#;
    assert_eq!(
        mistakes(yaml),
        [
            "test.yaml:3:13: nothing here is called `idd` | did you mean `id`?",
            "test.yaml:4:18: there is no interface `sensor:temprature` | did you mean `sensor:temperature`?",
            "test.yaml:4:37: sensor:humidity needs the field `Relative Humidity` | rename `Humidity` to `Relative Humidity`",
            "test.yaml:4:69: actuator:lamp needs the parameter `Lamp` | add `Lamp` under `control`, or drop the interface",
            "test.yaml:5:19: `soon` is not a length of time such as 30s, 15m, 24h or 7d",
            "test.yaml:9:43: `Temperature`: its interface wants a unit of temperature, not C, which measures charge | write °C: C is coulomb and F is farad",
            "test.yaml:10:23: unknown key `pth` in `Humidity` | did you mean `path`?",
            "test.yaml:11:25: the path `open` does not start with $ | write `$.open`",
            "test.yaml:11:37: `Open`: its interface gives it the type boolean, not string | drop `type`: the interface supplies it",
            "test.yaml:13:12: nothing tells the type of `Fan` | add `type`, such as boolean, double, int32 or string",
            "test.yaml:13:21: `lab/+/set` is not a topic that can be published to | replace + and # with captures such as {id}",
        ]
    );
}

#[test]
fn each_kind_is_named() {
    const READ: &str = "read: { topic: 'a/{id}', fields: { N: {} } }";
    for (body, words) in [
        (format!("device: {{id}}, {READ}"), "in quotes"),
        ("read: { topic: 'a/#/b', device: d, fields: { N: {} } }".into(), "not a valid topic"),
        ("read: { topic: a, fields: { N: {} } }".into(), "which device"),
        (format!("device: [], {READ}"), "which device"),
        (format!("device: [null], {READ}"), "which device"),
        ("read: { topic: 'a/{id}', webhook: b, fields: { N: {} } }".into(), "exclude each other"),
        ("read: { topic: 'a/{id}', fields: { N: { scale: 0,1 } } }".into(), "decimal point"),
        ("read: { topic: 'a/{id}', fields: { N: { expr: 'valeu * 2' } } }".into(), "did you mean `value`"),
        ("read: { topic: 'a/{id}', fields: { N: { expr: 'value | flaot' } } }".into(), "flaot"),
        ("read: { topic: 'a/{id}', fields: { N: { type: boolean, values: { true: open, 1: ajar } } } }".into(), "on the left"),
        ("read: { topic: 'a/{id}', fields: { N: { type: string, scale: 2 } } }".into(), "no effect"),
        ("read: { poll: 'http://host/x', device: d, fields: { N: {} } }".into(), "not a URL"),
        ("interfaces: sensor:temperature, read: { topic: 'a/{id}', fields: { Temperature: {} } }".into(), "none is given"),
        (format!("{READ}, control: {{ N: {{ type: int32, http: {{ endpoint: '{{id}}' }} }} }}"), "choose a host"),
        (format!("{READ}, control: {{ N: {{ type: int32, http: {{ endpoint: e, path: //host }} }} }}"), "not the path of a URL"),
        (format!("{READ}, control: {{ M: {{ type: int32, topic: t, confirm: state }} }}"), "nothing could confirm"),
        (format!("{READ}, control: {{ N: {{ type: int32, topic: t, qos: 2 }} }}"), "cannot be `2`"),
        (format!("{READ}, control: {{ N: {{ type: int32, topic: t, confirm: {{ timeout: 1m }} }} }}"), "at most 10s"),
        (format!("{READ}, control: {{ N: {{ type: boolean, topic: t, values: {{ ON: true }} }} }}"), "nothing to send for false"),
        (format!("{READ}, statistics: {{ period: 1h, functions: [avg] }}"), "no function `avg`"),
        (format!("{READ}, control: {{ N: {{ type: int32, topic: 'a/{{id}}', confirm: state }} }}"), "own message"),
        ("read: { poll: '{id}', path: '/{id}', fields: { N: {} } }".into(), "not a template"),
        (format!("{READ}, aliases: {{ a: c, b: c }}"), "taken"),
        (format!("{READ}, timezone: Mars/Olympus"), "not a time zone"),
    ] {
        let found = mistakes(&format!("mappings: [{{ name: a, {body} }}]"));
        assert!(found.iter().any(|mistake| mistake.contains(words)), "{body}: {found:?}");
    }
}

#[test]
fn files_that_are_no_mappings_are_refused() {
    let bomb: String = (1..12)
        .map(|level| {
            format!(
                "a{level}: &a{level} [{}]\n",
                vec![format!("*a{}", level - 1); 9].join(",")
            )
        })
        .collect();
    for (yaml, words) in [
        (String::new(), "has no `mappings`"),
        ("mappings:\n\t- name: a".into(), "tabs"),
        ("mappings:\n- name:\u{a0}a\n  read: []".into(), "no-break"),
        ("mappings: []\nmappings: []".into(), "test.yaml:2:"),
        ("[".repeat(100_000), "not valid YAML"),
        (format!("a0: &a0 x\n{bomb}"), "not valid YAML"),
        ("#".repeat(crate::MAX_FILE_BYTES + 1), "larger than"),
    ] {
        let found = mistakes(&yaml);
        assert!(
            found.iter().any(|mistake| mistake.contains(words)),
            "{words}: {found:?}"
        );
    }
}

#[test]
fn expressions_and_queries_of_any_shape_get_an_answer() {
    for (key, text) in [
        ("expr", "-".repeat(4000) + "1"),
        ("expr", "1+".repeat(2000) + "1"),
        ("expr", "(".repeat(4000)),
        ("path", format!("$[?{}", "(".repeat(4000))),
    ] {
        let found = mistakes(&format!(
            "mappings: [{{ name: a, read: {{ topic: 'a/{{id}}', fields: {{ N: {{ {key}: '{text}' }} }} }} }}]"
        ));
        assert_eq!(found.len(), 1, "{key}");
    }
}
