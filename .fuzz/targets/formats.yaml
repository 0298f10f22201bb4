# Every payload format and way to read a value, for the `messages` target.
mappings:
  - name: formats
    device: d
    timezone: Europe/Oslo
    read:
      - topic: f/json
        time: $.at
        fields:
          T: { path: "$..t" }
          Sum: { path: $.parts, combine: sum }
          Twice: { path: $.n, expr: value * 2 }
          "{k}": { path: "$.*.{k}", interpret: "{k}", rest: true }
      - topic: f/text
        fields:
          Temperature: { unit: °C }
          Count: { type: int64 }
          Flag: { type: boolean }
          Day: { type: date }
          Hour: { type: time }
          Moment: { type: datetime }
          Uptime: { type: duration }
      - { topic: f/cbor, format: cbor, fields: { T: { path: $.t } } }
      - topic: f/xml
        format: xml
        fields:
          T: { path: "$.probe.t['#text']", unit: "$.probe.t['@unit']" }
      - { topic: f/form, format: form, fields: { T: { path: $.t }, Name: { path: $.name } } }
      - { topic: f/row, format: csv, delimiter: ";", fields: { T: { path: "$[1]" } } }
      - { topic: f/table, format: csv, header: true, time: $.at, fields: { T: { path: $.t } } }
      - topic: f/binary
        format: binary
        layout: &layout
          t: { at: 0, type: i16be }
          volts: { at: 2, type: u16le, bits: 0-11 }
          f: { at: 4, type: f32le }
        fields: &fields
          T: { path: "@.t", scale: 0.01 }
          V: { path: "@.volts" }
          F: { path: "@.f" }
      - { topic: f/lora, each: $.data, embedded: base64, format: binary, layout: *layout, fields: *fields }
