# Tasmota, with its topics in either usual order: tele/<topic>/... or <topic>/tele/...
# An HTTP endpoint named tasmota/<id> is polled and controlled too.
definitions:
  temperature-unit: &temperature-unit
    from: "@.TempUnit"
    values: { C: °C, F: °F }
    default: °C

  on-off: &on-off { "ON": true, "OFF": false }

  # What can be set. Each transport adds its own `control`.
  relay: &relay { type: boolean }
  dimmer: &dimmer { path: "@.Dimmer", unit: "%" }
  white: &white { path: "@.CT", unit: K, missing: [0], expr: "(1000000 / value) | round" }
  shutter: &shutter { path: "@.Shutter{n:int}.Position", channel: "{n}", unit: "%", scale: -1, offset: 100 }
  to-dimmer: &to-dimmer { min: 0, max: 100, round: 0 }
  to-white: &to-white { min: 2000, max: 6500, expr: "(1000000 / value) | round | int" }
  to-shutter: &to-shutter { min: 0, max: 100, scale: -1, offset: 100, round: 0 }

  mqtt-shutter: &mqtt-shutter
    <<: *shutter
    control:
      <<: *to-shutter
      topic: ["{prefix}/cmnd/{id}/ShutterPosition{n}", "{prefix}/{name}/cmnd/ShutterPosition{n}"]
      text: $value

  state: &state
    RSSI: { path: "@.Wifi.Signal", unit: dBm }
    "Radio, Signal Quality": { path: "@.Wifi.RSSI", unit: "%" }
    Uptime: { path: "@.UptimeSec", unit: s, category: status }
    Supply Voltage: { path: "@.Vcc", unit: V, category: status }
    "Button {n}": { path: "@.Button{n:int}.Action", type: string }
    "Switch {n}": { path: "@.Switch{n:int}.Action", type: string }

  sensors: &sensors
    Temperature:
      path: "@.{chip}.Temperature"
      unless: { "{chip}": "ESP32*" }
      otherwise: "Temperature {chip}"
      unit: *temperature-unit
    Device Temperature: { path: "@.ESP32.Temperature", unit: *temperature-unit, category: status }
    Dew Point: { path: "@.{chip}.DewPoint", otherwise: "Dew Point {chip}", unit: *temperature-unit }
    Relative Humidity: { path: "@.{chip}.Humidity", otherwise: "Relative Humidity {chip}", unit: "%" }
    Pressure:
      path: "@.{chip}.Pressure"
      otherwise: "Pressure {chip}"
      unit: { from: "@.PressureUnit", default: hPa }
    Sea Level Pressure: { path: "@.{chip}.SeaPressure", unit: { from: "@.PressureUnit", default: hPa } }
    "Wind, Speed": { path: "@.{chip}.Speed.Act", unit: { from: "@.SpeedUnit", default: km/h } }
    "Wind, Direction": { path: "@.{chip}.Dir.Deg", unit: ° }
    Distance: { path: "@.SR04.Distance", unit: cm }
    "Counter {n}": { path: "@.COUNTER.C{n:int}", type: int64, interface: meter:pulseCounters }
    "Digital Input {n}": { path: "@.Switch{n:int}", type: boolean }

    # A device with several channels sends arrays. Power and energy add up; voltage does not.
    Energy: { path: "@.ENERGY.Total", unit: kWh, combine: sum, interface: meter:electricity }
    Energy Today: { path: "@.ENERGY.Today", unit: kWh, combine: sum }
    Energy Yesterday: { path: "@.ENERGY.Yesterday", unit: kWh, combine: sum }
    Energy Exported: { path: "@.ENERGY.ExportActive", unit: kWh, combine: sum }
    Power: { path: "@.ENERGY.Power", unit: W, combine: sum }
    Apparent Power: { path: "@.ENERGY.ApparentPower", unit: VA, combine: sum }
    Reactive Power: { path: "@.ENERGY.ReactivePower", unit: var, combine: sum }
    Power Factor: { path: "@.ENERGY.Factor", type: quantity, unless: { "@.ENERGY.Factor": "[*" } }
    Voltage: { path: "@.ENERGY.Voltage", unit: V, combine: first }
    Frequency: { path: "@.ENERGY.Frequency", unit: Hz, combine: first }
    # The currents of different phases do not add up.
    Current: { path: "@.ENERGY.Current", unit: A, combine: sum, unless: { "@.ENERGY.Voltage": "[*" } }
    "Energy {i+1}": { path: "@.ENERGY.Total[{i}]", unit: kWh }
    "Power {i+1}": { path: "@.ENERGY.Power[{i}]", unit: W }
    "Power Factor {i+1}": { path: "@.ENERGY.Factor[{i}]", type: quantity }
    "Voltage {i+1}": { path: "@.ENERGY.Voltage[{i}]", unit: V }
    "Current {i+1}": { path: "@.ENERGY.Current[{i}]", unit: A }

    "{chip} {key}":
      - path: "@.{chip}.{key}"
        rest: true
        when: { "{key}": "*Temp*" }
        interpret: "{key}"
        otherwise: "{key} {chip}"
        unit: *temperature-unit
      - path: "@.{chip}.{key}"
        rest: true
        unless: { "{key}": "*Temp*", "{chip}": [ENERGY, "Shutter*"] }
        interpret: "{key}"
        otherwise: "{key} {chip}"
    "{key}":
      - { path: "@.{key}", rest: true, when: { "{key}": [Temperature, DewPoint] }, interpret: "{key}", unit: *temperature-unit }
      - { path: "@.{key}", rest: true, unless: { "{key}": [Temperature, DewPoint, Time, Epoch, "*Unit"] }, interpret: "{key}" }

mappings:
  - name: tasmota
    prefix: ""
    device: ["{id}", "{name}"]
    interfaces: [auto]
    availability:
      topic: ["{prefix}/tele/{id...}/LWT", "{prefix}/{name...}/tele/LWT"]
    ignore:
      - "{prefix}/tele/{id...}/INFO{n:int}"
      - "{prefix}/tele/{id...}/HASS_STATE"
      - "{prefix}/tele/{id...}/UPTIME"
    read:
      - topic:
          - "{prefix}/tele/{id...}/SENSOR"
          - "{prefix}/{name...}/tele/SENSOR"
          - "{prefix}/stat/{id...}/STATUS8"
          - "{prefix}/{name...}/stat/STATUS8"
          - "{prefix}/stat/{id...}/STATUS10"
          - "{prefix}/{name...}/stat/STATUS10"
        each: [$.StatusSNS, $]
        time: ["@.Epoch", "@.Time"]
        fields:
          <<: *sensors
          Blinds: *mqtt-shutter

      - topic:
          - "{prefix}/tele/{id...}/STATE"
          - "{prefix}/{name...}/tele/STATE"
          - "{prefix}/stat/{id...}/RESULT"
          - "{prefix}/{name...}/stat/RESULT"
          - "{prefix}/stat/{id...}/STATUS11"
          - "{prefix}/{name...}/stat/STATUS11"
        # No time: RESULT has none, and a relay's two sources must not disagree about which is newer.
        each: [$.StatusSTS, $]
        fields:
          <<: *state
          Digital Output:
            <<: *relay
            path: "@.POWER"
            control: &mqtt-relay
              topic: ["{prefix}/cmnd/{id}/POWER", "{prefix}/{name}/cmnd/POWER"]
              text: $value
              values: *on-off
          "Digital Output {n}":
            <<: *relay
            path: "@.POWER{n:int}"
            control: &mqtt-relays
              topic: ["{prefix}/cmnd/{id}/POWER{n}", "{prefix}/{name}/cmnd/POWER{n}"]
              text: $value
              values: *on-off
          Brightness:
            <<: *dimmer
            control: { <<: *to-dimmer, topic: ["{prefix}/cmnd/{id}/Dimmer", "{prefix}/{name}/cmnd/Dimmer"], text: $value }
          Color Temperature:
            <<: *white
            control: { <<: *to-white, topic: ["{prefix}/cmnd/{id}/CT", "{prefix}/{name}/cmnd/CT"], text: $value }
          Blinds: *mqtt-shutter

      - topic: ["{prefix}/stat/{id...}/POWER", "{prefix}/{name...}/stat/POWER"]
        fields:
          Digital Output: { <<: *relay, control: *mqtt-relay }

      - topic: ["{prefix}/stat/{id...}/POWER{n:int}", "{prefix}/{name...}/stat/POWER{n:int}"]
        fields:
          "Digital Output {n}": { <<: *relay, control: *mqtt-relays }

  - name: tasmota-http
    device: "{id}"
    interfaces: [auto]
    read:
      - poll: tasmota/{id...}
        path: /cm?cmnd=Status%2010
        each: $.StatusSNS
        fields:
          <<: *sensors
          Blinds:
            <<: *shutter
            control: { <<: *to-shutter, http: { method: GET, path: "/cm?cmnd=ShutterPosition{n}%20{value}" } }

      - poll: tasmota/{id...}
        path: /cm?cmnd=Status%2011
        each: $.StatusSTS
        fields:
          <<: *state
          Digital Output:
            <<: *relay
            path: "@.POWER"
            control: { http: { method: GET, path: "/cm?cmnd=Power%20{value}" }, values: *on-off }
          "Digital Output {n}":
            <<: *relay
            path: "@.POWER{n:int}"
            control: { http: { method: GET, path: "/cm?cmnd=Power{n}%20{value}" }, values: *on-off }
          Brightness:
            <<: *dimmer
            control: { <<: *to-dimmer, http: { method: GET, path: "/cm?cmnd=Dimmer%20{value}" } }
          Color Temperature:
            <<: *white
            control: { <<: *to-white, http: { method: GET, path: "/cm?cmnd=CT%20{value}" } }
