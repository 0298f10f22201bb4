# Shelly. The first generation sends one bare value a topic; the later ones send JSON components.
# Channels count from 0 there and from 1 here, where the first has no number: `Power`, `Power 2`.
# HTTP endpoints named shelly/<id> (Gen2 and later) and shelly-gen1/<id> are polled and controlled too.
definitions:
  channel: &channel { channel: "{n+1}" }
  on-off: &on-off { "on": true, "off": false }
  covered: &covered { unit: "%", scale: -1, offset: 100, missing: [-1] }
  to-open: &to-open { min: 0, max: 100, scale: -1, offset: 100, round: 0 }
  to-percent: &to-percent { min: 0, max: 100, round: 0 }
  watt-minutes: &watt-minutes { unit: Wh, expr: "(value / 60) | round(3)", interface: meter:electricity }
  failed: &failed { missing: [999] }

  # Gen2 and later. Probes on the add-on count from 100, on devices that have none of their own.
  probe: &probe { when: { "{n}": "1??" }, channel: "{n-99}" }
  built-in: &built-in { unless: { "{n}": "1??" }, channel: "{n+1}" }
  # The `temperature` component of an energy meter is its own heat.
  meters: &meters ["shellypro3em*", "shellyproem*", "shelly3em*"]
  lights: &lights [light, rgb, rgbw, cct]

  switch: &switch { <<: *channel, path: "@.output", when: { "{kind}": switch } }
  lamp: &lamp { <<: *channel, path: "@.output", when: { "{kind}": *lights } }
  dimmer: &dimmer { <<: *channel, path: "@.brightness", unit: "%" }
  cover: &cover { <<: [*channel, *covered], path: "@.current_pos" }
  target: &target { <<: *channel, path: "@.target_C", unit: °C }

  components: &components
    Power: { <<: *channel, path: ["@.apower", "@.act_power", "@.total_act_power"], unit: W }
    Apparent Power: { <<: *channel, path: ["@.aprt_power", "@.total_aprt_power"], unit: VA }
    Power Factor: { <<: *channel, path: "@.pf", type: quantity }
    Voltage:
      - { <<: *probe, path: "@.voltage", unit: V }
      - { <<: *built-in, path: "@.voltage", unit: V }
    Current: { <<: *channel, path: ["@.current", "@.total_current"], unit: A }
    Frequency: { <<: *channel, path: "@.freq", unit: Hz }
    Energy:
      <<: *channel
      path: ["@.aenergy.total", "@.total_act", "@.total_act_energy"]
      unit: Wh
      interface: meter:electricity
    Energy Exported: { <<: *channel, path: ["@.ret_aenergy.total", "@.total_act_ret", "@.total_act_ret_energy"], unit: Wh }
    Power A: { path: "@.a_act_power", unit: W }
    Power B: { path: "@.b_act_power", unit: W }
    Power C: { path: "@.c_act_power", unit: W }
    Voltage A: { path: "@.a_voltage", unit: V }
    Voltage B: { path: "@.b_voltage", unit: V }
    Voltage C: { path: "@.c_voltage", unit: V }
    Current A: { path: "@.a_current", unit: A }
    Current B: { path: "@.b_current", unit: A }
    Current C: { path: "@.c_current", unit: A }
    Energy A: { path: "@.a_total_act_energy", unit: Wh }
    Energy B: { path: "@.b_total_act_energy", unit: Wh }
    Energy C: { path: "@.c_total_act_energy", unit: Wh }
    Temperature:
      - { <<: *probe, path: "@.tC", unit: °C }
      - { <<: *channel, path: "@.tC", unit: °C, unless: { "{n}": "1??", "{id}": *meters, $.src: *meters } }
    Device Temperature:
      - { <<: *channel, path: "@.temperature.tC", unit: °C, category: status }
      - { path: "@.tC", unit: °C, category: status, when: { "{n}": "0", "{id}": *meters } }
      - { path: "@.tC", unit: °C, category: status, when: { "{n}": "0", $.src: *meters } }
    Relative Humidity:
      - { <<: *probe, path: "@.rh", unit: "%" }
      - { <<: *built-in, path: "@.rh", unit: "%" }
    Illuminance: { <<: *channel, path: "@.lux", unit: lx }
    Battery Charge: { path: "@.battery.percent", unit: "%" }
    Battery Voltage: { path: "@.battery.V", unit: V }
    "Digital Input {n+1}": { path: "@.state", type: boolean, when: { "{kind}": input } }
    "Analog Input {n+1}": { path: "@.percent", unit: "%", when: { "{kind}": input } }
    "Counter {n+1}": { path: "@.counts.total", type: int64, interface: meter:pulseCounters }
    Cover: { <<: *channel, path: "@.state", type: enum, when: { "{kind}": cover } }
    smoke: { path: "@.alarm", alarm: security:smoke, when: { "{kind}": smoke } }
    water: { path: "@.alarm", alarm: security:water, when: { "{kind}": flood } }

  rpc: &rpc { id: $request, src: "{id}/hibridge" }
  to-rpc: &to-rpc { topic: "{prefix}/{id}/rpc" }
  lamp-params: &lamp-params { id: $n, "on": $value }
  dimmer-params: &dimmer-params { id: $n, brightness: $value }
  mqtt-components: &mqtt-components
    <<: *components
    Digital Output:
      <<: *switch
      control:
        <<: *to-rpc
        json: { <<: *rpc, method: Switch.Set, params: { id: $n, "on": $value } }
    Lamp:
      - { <<: *lamp, when: { "{kind}": light }, control: { <<: *to-rpc, json: { <<: *rpc, method: Light.Set, params: *lamp-params } } }
      - { <<: *lamp, when: { "{kind}": rgb }, control: { <<: *to-rpc, json: { <<: *rpc, method: RGB.Set, params: *lamp-params } } }
      - { <<: *lamp, when: { "{kind}": rgbw }, control: { <<: *to-rpc, json: { <<: *rpc, method: RGBW.Set, params: *lamp-params } } }
      - { <<: *lamp, when: { "{kind}": cct }, control: { <<: *to-rpc, json: { <<: *rpc, method: CCT.Set, params: *lamp-params } } }
    Brightness:
      - { <<: *dimmer, when: { "{kind}": light }, control: { <<: [*to-rpc, *to-percent], json: { <<: *rpc, method: Light.Set, params: *dimmer-params } } }
      - { <<: *dimmer, when: { "{kind}": rgb }, control: { <<: [*to-rpc, *to-percent], json: { <<: *rpc, method: RGB.Set, params: *dimmer-params } } }
      - { <<: *dimmer, when: { "{kind}": rgbw }, control: { <<: [*to-rpc, *to-percent], json: { <<: *rpc, method: RGBW.Set, params: *dimmer-params } } }
      - { <<: *dimmer, when: { "{kind}": cct }, control: { <<: [*to-rpc, *to-percent], json: { <<: *rpc, method: CCT.Set, params: *dimmer-params } } }
    Blinds:
      <<: *cover
      control:
        <<: [*to-rpc, *to-open]
        json: { <<: *rpc, method: Cover.GoToPosition, params: { id: $n, pos: $value } }
    Setpoint: *target

mappings:
  - name: shelly-gen1
    prefix: shellies
    constants: { temperature_unit: °C }
    device: "{id}"
    interfaces: [auto]
    availability: { topic: "{prefix}/{id...}/online" }
    ignore:
      - "{prefix}/announce"
      - "{prefix}/command"
      - "{prefix}/{id...}/announce"
      - "{prefix}/{id...}/command"
      - "{prefix}/{id...}/command/pos"
      - "{prefix}/{id...}/set"
      - "{prefix}/{id...}/temperature_f"
      - "{prefix}/{id...}/ext_temperature_f/+"
      - "{prefix}/{id...}/sensor/act_reasons"
      # The energy since the last message; `total` has the counter.
      - "{prefix}/{id...}/emeter/+/energy"
      - "{prefix}/{id...}/emeter/+/returned_energy"
    read:
      - topic: "{prefix}/{id...}/relay/{n:int}"
        fields:
          Digital Output:
            <<: *channel
            values: { "on": true, "off": false, overpower: false }
            control: { topic: "{prefix}/{id}/relay/{n}/command", text: $value, values: *on-off }
      - topic: "{prefix}/{id...}/light/{n:int}"
        fields:
          Lamp: { <<: *channel, values: *on-off, control: { topic: "{prefix}/{id}/light/{n}/command", text: $value, values: *on-off } }
      - topic: "{prefix}/{id...}/{kind}/{n:int}/status"
        when: { "{kind}": [light, white, color] }
        fields:
          Lamp: { <<: *channel, path: $.ison, unless: { "{kind}": light }, control: { topic: "{prefix}/{id}/{kind}/{n}/command", text: $value, values: *on-off } }
          Brightness:
            - <<: *channel
              path: $.gain
              unit: "%"
              when: { $.mode: color }
              control: { <<: *to-percent, topic: "{prefix}/{id}/{kind}/{n}/set", json: { gain: $value } }
            - <<: *channel
              path: $.brightness
              unit: "%"
              control: { <<: *to-percent, topic: "{prefix}/{id}/{kind}/{n}/set", json: { brightness: $value } }
      - topic: "{prefix}/{id...}/roller/{n:int}/pos"
        fields:
          Blinds: { <<: [*channel, *covered], control: { <<: *to-open, topic: "{prefix}/{id}/roller/{n}/command/pos", text: $value } }
      - topic: "{prefix}/{id...}/roller/{n:int}"
        fields: { Cover: { <<: *channel, type: enum } }
      - topic: "{prefix}/{id...}/input/{n:int}"
        fields: { "Digital Input {n+1}": { type: boolean } }
      - topic: "{prefix}/{id...}/input_event/{n:int}"
        fields: { "Button {n+1}": { path: $.event, type: string } }

      - topic: "{prefix}/{id...}/{kind}/{n:int}/power"
        fields: { Power: { <<: *channel, unit: W } }
      - topic: "{prefix}/{id...}/{kind}/{n:int}/energy"
        fields: { Energy: { <<: [*channel, *watt-minutes] } }
      # The Shelly 2 has one meter for both relays.
      - topic: "{prefix}/{id...}/relay/power"
        fields: { Power: { unit: W } }
      - topic: "{prefix}/{id...}/relay/energy"
        fields: { Energy: *watt-minutes }
      - topic: "{prefix}/{id...}/emeter/{n:int}/total"
        fields: { Energy: { <<: *channel, unit: Wh, interface: meter:electricity } }
      - topic: "{prefix}/{id...}/emeter/{n:int}/total_returned"
        fields: { Energy Exported: { <<: *channel, unit: Wh } }
      - topic: "{prefix}/{id...}/emeter/{n:int}/reactive_power"
        fields: { Reactive Power: { <<: *channel, unit: var } }
      - topic: "{prefix}/{id...}/emeter/{n:int}/pf"
        fields: { Power Factor: { <<: *channel, type: quantity } }
      - topic: "{prefix}/{id...}/emeter/{n:int}/voltage"
        fields: { Voltage: { <<: *channel, unit: V } }
      - topic: "{prefix}/{id...}/emeter/{n:int}/current"
        fields: { Current: { <<: *channel, unit: A } }
      - topic: "{prefix}/{id...}/voltage"
        fields: { Voltage: { unit: V } }
      - topic: "{prefix}/{id...}/adc/{n:int}"
        fields: { "Analog Input {n+1}": { unit: V } }

      - topic: "{prefix}/{id...}/temperature"
        fields: { Device Temperature: { <<: *failed, unit: °C, category: status } }
      - topic: "{prefix}/{id...}/overtemperature"
        fields: { Overheated: { type: boolean, category: status } }
      - topic: "{prefix}/{id...}/ext_temperature/{n:int}"
        fields: { Temperature: { <<: [*channel, *failed], unit: °C } }
      - topic: "{prefix}/{id...}/ext_humidity/{n:int}"
        fields: { Relative Humidity: { <<: [*channel, *failed], unit: "%" } }
      - topic: "{prefix}/{id...}/sensor/temperature"
        fields: { Temperature: { <<: *failed, unit: { from: "{temperature_unit}" } } }
      - topic: "{prefix}/{id...}/sensor/state"
        fields: { Open: { values: { open: true, close: false }, interface: security:door } }
      - topic: "{prefix}/{id...}/sensor/gas"
        fields: { gas: { alarm: security:gas, values: { none: false, mild: true, heavy: true }, unlisted: skip } }
      - topic: "{prefix}/{id...}/sensor/{key}"
        fields: { "{key}": { interpret: "{key}", missing: [999, -1] } }
      - topic: "{prefix}/{id...}/status"
        fields:
          movement: { path: $.motion, alarm: security:movement }
          Illuminance: { path: $.lux, unit: lx }
          Battery Charge: { path: $.bat, unit: "%" }
      - topic: "{prefix}/{id...}/info"
        fields:
          RSSI: { path: $.wifi_sta.rssi, unit: dBm }
          Temperature: { path: "$.thermostats[0].tmp.value", unit: { from: "$.thermostats[0].tmp.units", values: { C: °C, F: °F }, default: °C } }
          Setpoint:
            path: "$.thermostats[0].target_t.value"
            when: { "$.thermostats[0].target_t.units": C }
            unit: °C
            control: { topic: "{prefix}/{id}/thermostat/0/command/target_t", text: $value, min: 4, max: 31 }

  - name: shelly-gen2
    prefix: ""
    device: "{id}"
    interfaces: [auto]
    availability: { topic: "{prefix}/{id...}/online" }
    read:
      - topic: "{prefix}/{id...}/events/rpc"
        when: { $.method: NotifyFullStatus }
        each: "$.params['{kind}:{n:int}']"
        time: $.params.ts
        fields: *mqtt-components
      # A change counts from its arrival, as the status topics must: by the device's clock it
      # could seem older than the status before it, and would never become the latest value.
      - topic: "{prefix}/{id...}/events/rpc"
        when: { $.method: NotifyStatus }
        each: "$.params['{kind}:{n:int}']"
        fields: *mqtt-components
      - topic: "{prefix}/{id...}/events/rpc"
        fields:
          RSSI: { path: $.params.wifi.rssi, unit: dBm }
      - topic: "{prefix}/{id...}/events/rpc"
        each: "$.params.events[*]"
        when: { "@.component": "input:*" }
        let: { n: "@.id" }
        fields:
          "Button {n+1}": { path: "@.event", type: string }
      - topic: "{prefix}/{id...}/status/{kind}:{n:int}"
        each: $
        fields: *mqtt-components

  - name: shelly-gen2-http
    device: "{id}"
    interfaces: [auto]
    read:
      - poll: shelly/{id...}
        path: /rpc/Shelly.GetStatus
        each: "$['{kind}:{n:int}']"
        fields:
          <<: *components
          Digital Output: { <<: *switch, control: { http: { method: GET, path: "/rpc/Switch.Set?id={n}&on={value}" } } }
          Lamp:
            - { <<: *lamp, when: { "{kind}": light }, control: { http: { method: GET, path: "/rpc/Light.Set?id={n}&on={value}" } } }
            - *lamp
          Brightness:
            - { <<: *dimmer, when: { "{kind}": light }, control: { <<: *to-percent, http: { method: GET, path: "/rpc/Light.Set?id={n}&brightness={value}" } } }
            - *dimmer
          Blinds: { <<: *cover, control: { <<: *to-open, http: { method: GET, path: "/rpc/Cover.GoToPosition?id={n}&pos={value}" } } }
          Setpoint: *target

  - name: shelly-gen1-http
    device: "{id}"
    interfaces: [auto]
    read:
      - poll: shelly-gen1/{id...}
        path: /status
        fields:
          Digital Output:
            <<: *channel
            path: "$.relays[{n}].ison"
            control: { http: { method: GET, path: "/relay/{n}?turn={value}" }, values: *on-off }
          Lamp:
            <<: *channel
            path: "$.lights[{n}].ison"
            control: { http: { method: GET, path: "/light/{n}?turn={value}" }, values: *on-off }
          Blinds:
            <<: [*channel, *covered]
            path: "$.rollers[{n}].current_pos"
            control: { <<: *to-open, http: { method: GET, path: "/roller/{n}?go=to_pos&roller_pos={value}" } }
          Power: { <<: *channel, path: ["$.meters[{n}].power", "$.emeters[{n}].power"], unit: W }
          Energy:
            - { <<: [*channel, *watt-minutes], path: "$.meters[{n}].total" }
            - { <<: *channel, path: "$.emeters[{n}].total", unit: Wh, interface: meter:electricity }
          Voltage: { <<: *channel, path: "$.emeters[{n}].voltage", unit: V }
          Current: { <<: *channel, path: "$.emeters[{n}].current", unit: A }
          # On a relay or a dimmer, `tmp` is its own heat.
          Temperature: { path: $.tmp.tC, unit: °C, unless: { $.meters: "*", $.tmp.is_valid: false } }
          Device Temperature: { path: $.tmp.tC, unit: °C, category: status, when: { $.meters: "*" } }
          Relative Humidity: { path: $.hum.value, unit: "%", unless: { $.hum.is_valid: false } }
          Battery Charge: { path: $.bat.value, unit: "%" }
          RSSI: { path: $.wifi_sta.rssi, unit: dBm }
