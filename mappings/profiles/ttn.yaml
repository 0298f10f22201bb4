# The Things Stack, version 3. Its broker speaks MQTT 3.1.1 only.
definitions:
  # What a payload codec gives. Its keys are the vendor's own.
  decoded: &decoded
    # `battery` is percent, volts or millivolts, by vendor. A whole number up to 6 could be either.
    Battery Charge: { path: "@.battery", unit: "%", when: "value | float > 6 and value | float <= 100" }
    Battery Voltage:
      - { path: "@.battery", unit: V, when: "value | float < 6 and value | float != value | int" }
      - { path: "@.battery", unit: V, scale: 0.001, when: "value | float > 1000" }
    Battery: { path: "@.battery", when: "value is number and value in [0, 1, 2, 3, 4, 5, 6]" }
    # 327.67, 3276.7 and 6553.5 are the largest 16-bit numbers, sent for a probe that is not there.
    "{key}": { path: "@.{key}", rest: true, interpret: "{key}", unless: &no-probe "value | float in [327.67, 3276.7, 6553.5]" }
    "{group} {key}": { path: "@.{group}.{key}", rest: true, interpret: "{group} {key}", unless: *no-probe }
    "{group} {n} {key}": { path: "@.{group}.{n:int}.{key}", rest: true, interpret: "{group} {n} {key}" }

  # SenseCAP's codecs give a list of numbered measurements.
  sensecap: &sensecap
    Temperature: { path: "@.measurementValue", when: { "@.measurementId": 4097 }, unit: °C }
    Relative Humidity: { path: "@.measurementValue", when: { "@.measurementId": 4098 }, unit: "%" }
    Illuminance: { path: "@.measurementValue", when: { "@.measurementId": 4099 }, unit: lx }
    CO2: { path: "@.measurementValue", when: { "@.measurementId": 4100 }, unit: ppm }
    Pressure: { path: "@.measurementValue", when: { "@.measurementId": 4101 }, unit: Pa }
    Soil Temperature: { path: "@.measurementValue", when: { "@.measurementId": 4102 }, unit: °C }
    Soil Moisture: { path: "@.measurementValue", when: { "@.measurementId": 4103 }, unit: "%" }
    "Wind, Direction": { path: "@.measurementValue", when: { "@.measurementId": 4104 }, unit: ° }
    "Wind, Speed": { path: "@.measurementValue", when: { "@.measurementId": 4105 }, unit: m/s }
    "Measurement {@.measurementId}":
      path: "@.measurementValue"
      unless: { "@.measurementId": [4097, 4098, 4099, 4100, 4101, 4102, 4103, 4104, 4105] }
    Battery Charge: { path: ["@.battery", "@['Battery(%)']"], unit: "%" }

mappings:
  - name: ttn
    prefix: v3
    device: "{id}"
    interfaces: [auto]
    read:
      - topic: &up "{prefix}/{application}/devices/{id}/up"
        each: "$.uplink_message.normalized_payload[*]"
        time: ["@.time", $.received_at]
        fields:
          Temperature: { path: "@.air.temperature", unit: °C }
          Relative Humidity: { path: "@.air.relativeHumidity", unit: "%" }
          Pressure: { path: "@.air.pressure", unit: hPa }
          CO2: { path: "@.air.co2", unit: ppm }
          Illuminance: { path: "@.air.lightIntensity", unit: lx }
          "Wind, Speed": { path: "@.wind.speed", unit: m/s }
          "Wind, Direction": { path: "@.wind.direction", unit: ° }
          Rain Rate: { path: "@.rain.intensity", unit: mm/h }
          "Rain, Total": { path: "@.rain.cumulative", unit: mm }
          Soil Moisture: { path: "@.soil.moisture", unit: "%" }
          Soil Temperature: { path: "@.soil.temperature", unit: °C }
          Battery Voltage: { path: "@.battery", unit: V }
          Open: { path: "@.action.contactState", type: boolean, interface: security:door }
          movement: { path: "@.action.motion.detected", alarm: security:movement }
          water: { path: "@.water.leak", alarm: security:water }
          "{group} {key}": { path: "@.{group}.{key}", rest: true, interpret: "{group} {key}" }

      - topic: *up
        unless: &is-normalized { "$.uplink_message.normalized_payload[0]": "*" }
        each: $.uplink_message.decoded_payload
        time: $.received_at
        fields: *decoded

      - topic: *up
        unless: *is-normalized
        each: ["$.uplink_message.decoded_payload.messages[{i}][{j}]", "$.uplink_message.decoded_payload.messages[{i}]"]
        time: $.received_at
        fields: *sensecap

      # The locations under rx_metadata are the gateways'.
      - topic: *up
        time: $.received_at
        fields:
          RSSI: { path: "$.uplink_message.rx_metadata[*].rssi", unit: dBm, combine: max }
          SNR: { path: "$.uplink_message.rx_metadata[*].snr", unit: dB, combine: max }
          "Location, Latitude":
            path: $.uplink_message.locations.user.latitude
            unit: °
            unless: &reports-location { $.uplink_message.decoded_payload.latitude: "*", "$.uplink_message.locations['frm-payload']": "*" }
          "Location, Longitude": { path: $.uplink_message.locations.user.longitude, unit: °, unless: *reports-location }
    commands:
      Downlink:
        topic: "{prefix}/{application}/devices/{id}/down/push"
        qos: 0
        parameters:
          Port: { type: int32, min: 1, max: 223 }
          Payload: { type: string, label: The bytes in hexadecimal }
        expr: Payload | unhex | base64
        json: { downlinks: [{ f_port: $Port, frm_payload: $value, priority: NORMAL }] }
