# A bridge of the targets `requests` and `shards`. It knows no address but the target's own.
data_dir: data
log: { level: error }
limits: { devices: 50 }
http: { listen: "@HTTP@" }
xmpp: { component: bridge.test, secret: secret, server: "@XMPP@", keepalive: 24h }
access:
  - { jid: alice@test, allow: [read, control, report, admin] }
  - { token: "@TOKEN@", allow: [read, control, report, admin] }
mappings: [lab.yaml]
monitors:
  - { name: warm, field: Temperature, above: 20 °C }
