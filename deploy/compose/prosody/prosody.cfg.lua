admins = { "admin@localhost", "bridge.localhost" } -- Admins may create PubSub nodes.
log = { info = "*console" }
certificates = "/var/lib/prosody"

modules_enabled = { "roster", "saslauth", "tls", "disco", "ping", "smacks", "pep" }
modules_disabled = { "s2s" }
authentication = "internal_hashed"
network_settings = { nagle = false }

-- For the bridge's container. The port is not published.
component_interfaces = { "0.0.0.0" }

VirtualHost "localhost"

Component "pubsub.localhost" "pubsub"

Component "bridge.localhost"
  component_secret = ENV_XMPP_SECRET
  component_conflict_resolve = "kick_old"
