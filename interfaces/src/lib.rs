//! Sensor data, units, harmonized interfaces and stanza codecs for XMPP IoT.
