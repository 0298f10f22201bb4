# rtl_433 with `-F mqtt`. Every sensor in range comes on one topic, with its units in its keys.
mappings:
  - name: rtl_433
    prefix: rtl_433
    device: ["{$.model}-{$.id}", "{$.model}-{$.channel}", "{$.model}"]
    interfaces: [auto]
    read:
      - topic: ["{prefix}/+/events", "{prefix}/events"]
        time: $.time
        fields:
          # Most sensors send a flag; a few send a level between 0 and 1, written with decimals.
          Battery Low: { path: $.battery_ok, values: { "0": true, "1": false }, unlisted: skip }
          Battery Charge: { path: $.battery_ok, when: { $.battery_ok: "*.*" }, unit: "%", scale: 100 }
          # Relative to the receiver's full scale, so not dBm.
          Signal Level: { path: $.rssi, unit: dB, category: status }
          "{key}":
            path: "$.{key}"
            rest: true
            interpret: "{key}"
            unless:
              "{key}": [time, model, id, channel, type, subtype, mic, mod, protocol, message_type, sequence_num, "freq*", noise, flags, raw_msg, data]
