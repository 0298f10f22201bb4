data_dir: data
log: { level: warn }

http:
  listen: 127.0.0.1:@HTTP_PORT@

mqtt:
  - url: mqtt://127.0.0.1:@MQTT_PORT@

xmpp:
  jid: bridge@localhost/demo
  password: "@PASSWORD@"
  server: 127.0.0.1:@XMPP_PORT@
  ca_file: localhost.crt

access:
  - jid: alice@localhost
    allow: [read, control]
  - token: "@TOKEN@"
    allow: [read, control, report, admin]

mappings: [house.yaml]

remotes:
  - jid: meter@localhost/device
    id: solar
    poll: 2s

pubsub:
  service: pubsub.localhost
  events_node: hibridge/events

monitors:
  - name: freezer-warm
    devices: [freezer]
    field: Temperature
    above: -15 °C
    clear: -17 °C
    level: warning
