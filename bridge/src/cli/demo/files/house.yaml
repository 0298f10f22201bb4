# The demo's devices. Edit this file while the demo runs, and they change.
mappings:
  - name: house
    device: "{id}"
    interfaces: [auto, security:door, actuator:lamp, actuator:brightness, controller:setpoint]
    statistics: { period: 24h, functions: [min, max, mean], fields: [Temperature, Power] }
    read:
      - topic: house/{id}
        time: $.time
        fields:
          Temperature: { path: $.temp, unit: °C }
          Relative Humidity: { path: $.hum, unit: "%" }
          CO2: { path: $.co2, unit: ppm }
          Pressure: { path: $.hpa, unit: hPa }
          Illuminance: { path: $.lux, unit: lx }
          Open: { path: $.door, values: { open: true, closed: false } }
          Lamp:
            path: $.state
            values: { "ON": true, "OFF": false }
            control:
              topic: house/{id}/set
              json: { state: $value }
              values: { "ON": true, "OFF": false }
              confirm: state
          Brightness:
            path: $.level
            unit: "%"
            control: { topic: "house/{id}/set", json: { level: $value }, min: 0, max: 100 }
          Setpoint:
            path: $.target
            unit: °C
            control: { topic: "house/{id}/set", json: { target: $value }, unit: °C, min: 5, max: 30 }
          Power: { path: $.watts, unit: W }
          Energy: { path: $.kwh, unit: kWh }
          RSSI: { path: $.rssi, unit: dBm }
