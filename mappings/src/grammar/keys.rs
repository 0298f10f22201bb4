//! The keys of the language.

use super::Shape::{Any, Choice, Flag, Many, Named, Number, Or, Section, Text};
use super::{Key, Shape};

const TEXTS: Shape = Many(&Text);
const CONDITION: Shape = Or(&Text, &Named(&TEXTS));

pub(super) const FILE: Shape = Section(&[&[
    (
        "mappings",
        Many(&Section(&[MAPPING])),
        "One for each family of devices.",
    ),
    (
        "definitions",
        Any,
        "A place for YAML anchors. It is not read.",
    ),
]]);

const MAPPING: &[Key] = &[
    ("name", Text, "Unique among all mappings."),
    (
        "device",
        TEXTS,
        "The device's id, such as \"{id}\" or $.id. Of a list, the first that has a value.",
    ),
    (
        "interfaces",
        TEXTS,
        "Interfaces that devices claim once they have all mandatory parts; `auto` for all that field names tell.",
    ),
    ("prefix", Text, "The value of {prefix}."),
    (
        "constants",
        Named(&Text),
        "More names for topics and templates.",
    ),
    ("only", TEXTS, "Globs of the device ids to take."),
    ("except", TEXTS, "Globs of the device ids to leave out."),
    ("aliases", Named(&Text), "New ids for devices."),
    (
        "expire_after",
        Text,
        "The silence after which a device is offline, such as 15m.",
    ),
    ("timezone", Text, "The zone of times that have no offset."),
    (
        "decimal",
        Choice(&[".", ","]),
        "The decimal mark of numbers in text.",
    ),
    (
        "statistics",
        Section(&[STATISTICS]),
        "Aggregates over a sliding window.",
    ),
    (
        "ignore",
        TEXTS,
        "Topics that no rule of this mapping reads.",
    ),
    (
        "availability",
        Many(&Section(&[SOURCE, GUARD, AVAILABILITY])),
        "Messages that tell whether a device is online.",
    ),
    (
        "read",
        Many(&Section(&[SOURCE, GUARD, READ])),
        "Messages that carry readings.",
    ),
    ("control", Named(&CONTROL), "Parameters of every device."),
    (
        "commands",
        Named(&Section(&[SENDING, COMMAND])),
        "Commands of every device.",
    ),
    (
        "examples",
        Many(&Section(&[EXAMPLE])),
        "Messages that `hibridge check` tries.",
    ),
];

const STATISTICS: &[Key] = &[
    ("period", Text, "The length of the window, such as 24h."),
    (
        "functions",
        TEXTS,
        "Any of average, consumption, history, max, mean, median, min, stdDev, sum.",
    ),
    ("fields", TEXTS, "By default, every numeric field."),
];

const SOURCE: &[Key] = &[
    (
        "topic",
        TEXTS,
        "MQTT topics: {name} captures a level or a part of one, {name...} several levels.",
    ),
    (
        "webhook",
        TEXTS,
        "Paths after /ingest/, written like topics.",
    ),
    ("device", TEXTS, "Overrides the mapping's `device`."),
    ("let", Named(&TEXTS), "Names for values of the payload."),
    (
        "each",
        TEXTS,
        "Applies the rule to each match of a path. Paths that start with @ are inside the match.",
    ),
];

const GUARD: &[Key] = &[
    (
        "when",
        CONDITION,
        "Paths and templates with the values that all must have, or an expression.",
    ),
    (
        "unless",
        CONDITION,
        "Paths and templates with the values that none may have, or an expression.",
    ),
];

const AVAILABILITY: &[Key] = &[
    ("path", Text, "Where the word is, if the payload is JSON."),
    ("online", TEXTS, "The words for online."),
    ("offline", TEXTS, "The words for offline."),
];

const READ: &[Key] = &[
    (
        "poll",
        TEXTS,
        "Names of configured endpoints, written like topics.",
    ),
    ("path", Text, "With `poll`: what to fetch, such as /status."),
    (
        "interval",
        Text,
        "With `poll`: overrides the endpoint's interval.",
    ),
    (
        "format",
        Choice(&[
            "auto", "json", "text", "cbor", "xml", "form", "csv", "binary",
        ]),
        "By default JSON, or else a bare value.",
    ),
    (
        "embedded",
        Choice(&["base64", "hex", "text"]),
        "`format` is that of the JSON string which `each` finds.",
    ),
    (
        "charset",
        Text,
        "The encoding of text that is neither Unicode nor Latin-1, such as windows-1251.",
    ),
    ("delimiter", Text, "With `csv`: one character."),
    (
        "header",
        Flag,
        "With `csv`: the first row names the columns.",
    ),
    ("columns", TEXTS, "With `csv`: names for the columns."),
    (
        "layout",
        Named(&Section(&[MEMBER])),
        "With `binary`: names for the numbers.",
    ),
    ("time", TEXTS, "The path of the sample's time."),
    (
        "time_format",
        Text,
        "A strftime format, for times that are neither ISO 8601 nor epoch numbers.",
    ),
    (
        "fields",
        Named(&Many(&Section(&[FIELD, GUARD]))),
        "Fields by name. Of a list, the first that is present.",
    ),
];

const MEMBER: &[Key] = &[
    ("at", Number, "The offset in bytes."),
    (
        "type",
        Text,
        "u8, i8, u16be, i16le, u24be, i32le, u64be, f32le and so on.",
    ),
    (
        "bits",
        Text,
        "One bit, or a range such as 0-13, counted from the least significant.",
    ),
];

const FIELD_TYPES: &[&str] = &[
    "boolean", "date", "datetime", "duration", "enum", "int32", "int64", "quantity", "string",
    "time",
];
const PARAMETER_TYPES: &[&str] = &[
    "boolean", "color", "date", "datetime", "double", "duration", "enum", "int32", "int64",
    "quantity", "string", "time",
];

const FIELD: &[Key] = &[
    (
        "path",
        TEXTS,
        "JSONPath, in which {name} captures a key. Without it, the payload is the value.",
    ),
    (
        "type",
        Choice(FIELD_TYPES),
        "By default what the interface, the unit, `values` or the value itself says.",
    ),
    (
        "category",
        Many(&Choice(&[
            "momentary",
            "peak",
            "status",
            "computed",
            "identity",
            "historical",
        ])),
        "By default the interface's, or momentary.",
    ),
    (
        "unit",
        Or(&Text, &Section(&[UNIT])),
        "The unit of the value after `scale` and `offset`.",
    ),
    ("missing", TEXTS, "Codes that mean no reading."),
    (
        "values",
        Named(&Text),
        "What the device sends, and what that means.",
    ),
    (
        "unlisted",
        Choice(&["error", "skip", "keep"]),
        "What becomes of a value that `values` lacks.",
    ),
    (
        "expr",
        Text,
        "A Jinja expression of `value`, `json`, `item` and the captures.",
    ),
    ("scale", Number, "A factor."),
    ("offset", Number, "Added after `scale`."),
    ("min", Number, "Lower values are rejected."),
    ("max", Number, "Higher values are rejected."),
    (
        "decimal",
        Choice(&[".", ","]),
        "The decimal mark of numbers in text.",
    ),
    (
        "combine",
        Choice(&["sum", "mean", "min", "max", "first"]),
        "Makes one number of all matches and array items.",
    ),
    (
        "channel",
        Text,
        "A number that is appended to the name if it is above 1.",
    ),
    (
        "otherwise",
        Text,
        "The name for a match when another has the first.",
    ),
    (
        "rest",
        Flag,
        "Takes only the values that no other path of the rule names.",
    ),
    (
        "interpret",
        Text,
        "Text, such as \"{key}\", from which the built-in vocabulary tells name, unit and interface.",
    ),
    (
        "interface",
        TEXTS,
        "Interfaces of the devices that report this field.",
    ),
    (
        "alarm",
        Text,
        "The interface of the alarm that this field is.",
    ),
    (
        "control",
        CONTROL,
        "A parameter of the devices that report this field.",
    ),
];

const UNIT: &[Key] = &[
    ("from", Text, "A path or a template."),
    (
        "values",
        Named(&Text),
        "What the device sends, and the unit that it means.",
    ),
    ("default", Text, "The unit when the payload has none."),
];

const CONTROL: Shape = Section(&[SENDING, PARAMETER, CODING]);

const PARAMETER: &[Key] = &[
    (
        "type",
        Choice(PARAMETER_TYPES),
        "By default the interface's, or that of the field with the same name.",
    ),
    ("unit", Text, "Values in other units are converted to it."),
    ("min", Number, "The lowest value."),
    ("max", Number, "The highest value."),
    ("options", TEXTS, "The only texts that it takes."),
    ("label", Text, "Its label in forms."),
];

const CODING: &[Key] = &[
    (
        "group",
        Text,
        "JSON for parameters of one group that are set together goes in one message.",
    ),
    (
        "values",
        Named(&Text),
        "What to send, and the value that it is sent for.",
    ),
    (
        "scale",
        Number,
        "The value is multiplied by this on its way out.",
    ),
    ("offset", Number, "Added after `scale`."),
    ("round", Number, "The decimals to send."),
];

const COMMAND: &[Key] = &[(
    "parameters",
    Named(&Section(&[PARAMETER])),
    "Its arguments, which become variables.",
)];

const SENDING: &[Key] = &[
    (
        "topic",
        TEXTS,
        "Where to publish. Of a list, the first whose variables are known.",
    ),
    ("retain", Flag, "False by default."),
    ("qos", Choice(&["0", "1"]), "1 by default."),
    (
        "http",
        Section(&[HTTP]),
        "An HTTP request, in place of `topic`.",
    ),
    (
        "json",
        Any,
        "The body as JSON: \"$name\" is a typed variable, and \"{name}\" is text.",
    ),
    (
        "text",
        Text,
        "The body as text. By default the value alone.",
    ),
    ("hex", Text, "The body as bytes."),
    (
        "expr",
        Text,
        "A Jinja expression whose result becomes `value`.",
    ),
    (
        "confirm",
        Or(&Choice(&["state"]), &Section(&[CONFIRM, GUARD])),
        "A state or a reply to wait for.",
    ),
];

const HTTP: &[Key] = &[
    (
        "method",
        Choice(&["GET", "POST", "PUT", "PATCH", "DELETE"]),
        "POST if there is a body, else GET.",
    ),
    ("path", Text, "Path and query."),
    (
        "endpoint",
        Text,
        "A configured endpoint. By default the one that the device was polled from.",
    ),
    ("content_type", Text, "By default that of the body."),
];

const CONFIRM: &[Key] = &[
    ("field", Text, "The field that must take the value."),
    ("tolerance", Number, "How far off that field may be."),
    (
        "topic",
        Text,
        "The topic of the reply. An HTTP request's reply is its response.",
    ),
    ("error", Text, "The path of the reply's error message."),
    ("timeout", Text, "5s by default."),
];

const EXAMPLE: &[Key] = &[
    ("topic", Text, "An MQTT topic."),
    ("webhook", Text, "A path after /ingest/."),
    ("poll", Text, "The name of an endpoint."),
    ("path", Text, "With `poll`: what was fetched."),
    ("payload", Any, "Text, or a structure that is sent as JSON."),
    ("hex", Text, "The payload as bytes."),
    ("device", Text, "The id that must come of it."),
    (
        "expect",
        Named(&Text),
        "Fields and their values, such as 21.5 °C.",
    ),
    ("absent", TEXTS, "Fields that must not come of it."),
    ("time", Text, "The time that the readings must have."),
    ("online", Flag, "The availability that must come of it."),
];
