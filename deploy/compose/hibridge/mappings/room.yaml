# A first mapping to try and to change. Edits take effect without a restart.
mappings:
  - name: room
    device: "{id}"
    interfaces: [sensor:temperature, actuator:lamp]
    read:
      - topic: room/{id}
        fields:
          Temperature: { path: $.temperature, unit: °C }
          Lamp: { path: $.lamp }
    control:
      Lamp:
        topic: room/{id}/set
        json: { lamp: $value }
