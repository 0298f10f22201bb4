data_dir: /data

http:
  listen: 0.0.0.0:8080

mqtt:
  - url: mqtt://mosquitto:1883
    username: hibridge
    password: ${MQTT_PASSWORD}

xmpp:
  component: bridge.localhost
  secret: ${XMPP_SECRET}
  server: prosody:5347

access:
  - jid: admin@localhost
    allow: [read, control, admin]
  - token: ${API_TOKEN}
    allow: [read, control, report, admin]

mappings: [mappings]
profiles: [zigbee2mqtt, tasmota, shelly]
