# ChirpStack, versions 3 and 4, with its MQTT integration set to JSON.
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
  - name: chirpstack
    prefix: application
    device: ["{$.deviceInfo.deviceName}", "{$.deviceName}", "{eui}"]
    interfaces: [auto]
    read:
      - topic: &up "{prefix}/{application}/device/{eui}/event/up"
        each: [$.object, $.objectJSON]
        time: &time [$.time, $.publishedAt]
        fields: *decoded

      - topic: *up
        each: ["$.object.messages[{i}][{j}]", "$.object.messages[{i}]"]
        time: *time
        fields: *sensecap

      # The locations under rxInfo are the gateways'.
      - topic: *up
        time: *time
        fields:
          RSSI: { path: "$.rxInfo[*].rssi", unit: dBm, combine: max }
          SNR: { path: ["$.rxInfo[*].snr", "$.rxInfo[*].loRaSNR"], unit: dB, combine: max }

      - topic: "{prefix}/{application}/device/{eui}/event/status"
        time: *time
        fields:
          Battery Charge:
            path: $.batteryLevel
            unit: "%"
            unless: { $.batteryLevelUnavailable: true, $.externalPowerSource: true }
          Link Margin: { path: $.margin, unit: dB, category: status }

      - topic: "{prefix}/{application}/device/{eui}/event/location"
        time: *time
        fields:
          "Location, Latitude": { path: $.location.latitude, unit: ° }
          "Location, Longitude": { path: $.location.longitude, unit: ° }
          "Location, Altitude": { path: $.location.altitude, unit: m }
    commands:
      Downlink:
        topic: "{prefix}/{application}/device/{eui}/command/down"
        parameters:
          Port: { type: int32, min: 1, max: 223 }
          Payload: { type: string, label: The bytes in hexadecimal }
        expr: Payload | unhex | base64
        json: { devEui: "{eui}", confirmed: false, fPort: $Port, data: $value }
