# A device with every type of field and parameter, and with commands.
mappings:
  - name: plant
    device: "{id}"
    availability: { topic: "plant/{id}/status", online: up, offline: down }
    read:
      - topic: plant/{id}/json
        time: $.ts
        fields:
          Running: { path: $.running, type: boolean }
          Serviced: { path: $.serviced, type: date }
          Started: { path: $.started, type: datetime }
          Uptime: { path: $.uptime, type: duration }
          Mode: { path: $.mode, type: enum, values: { a: Auto, m: Manual } }
          Cycles: { path: $.cycles, type: int32 }
          Pulses: { path: $.pulses, type: int64 }
          Setpoint: { path: $.setpoint, unit: °C }
          Note: { path: $.note, type: string }
          Wake: { path: $.wake, type: time }
          Serial: { path: $.serial, type: string, category: identity }
    control:
      Running: { topic: "plant/{id}/set", json: { running: $value } }
      Tint: { topic: "plant/{id}/set", json: { tint: $value }, type: color }
      Serviced: { topic: "plant/{id}/set", json: { serviced: $value } }
      Started: { topic: "plant/{id}/set", json: { started: $value } }
      Setpoint: { topic: "plant/{id}/set", json: { setpoint: $value }, min: 5, max: 30, group: Climate }
      Uptime: { topic: "plant/{id}/set", json: { uptime: $value } }
      Mode: { topic: "plant/{id}/set", json: { mode: $value }, values: { a: Auto, m: Manual }, group: Climate }
      Cycles: { topic: "plant/{id}/set", json: { cycles: $value } }
      Pulses: { topic: "plant/{id}/set", json: { pulses: $value } }
      Note: { topic: "plant/{id}/set", json: { note: $value } }
      Wake: { topic: "plant/{id}/set", json: { wake: $value } }
    commands:
      Restart: { topic: "plant/{id}/do", json: { restart: true } }
      Flush:
        topic: plant/{id}/do
        json: { flush: $Litres }
        parameters:
          Litres: { type: int32, min: 1, max: 50 }
  - name: valve
    device: "{id}"
    read:
      - topic: valve/{id}/state
        fields:
          Open: { type: boolean }
    control:
      Open: { topic: "valve/{id}/set", confirm: { field: Open, timeout: 1s } }
