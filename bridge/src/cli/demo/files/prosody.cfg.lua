-- The demo's own server: on loopback, with all its files in the folder that it runs in.
run_as_root = true
data_path = "."
certificates = "."
log = { info = "*console" }

interfaces = { "127.0.0.1" }
c2s_ports = { @XMPP_PORT@ }
network_settings = { nagle = false }

modules_enabled = { "roster", "saslauth", "tls", "disco", "ping", "smacks" }
modules_disabled = { "s2s" }
authentication = "internal_hashed"
admins = { "bridge@localhost" } -- Admins may create PubSub nodes.

VirtualHost "localhost"

Component "pubsub.localhost" "pubsub"
