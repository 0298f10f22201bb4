apiVersion: v2
name: hibridge
description: An IoT gateway between MQTT, HTTP and the XMPP IoT protocols
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.25.0-0"
keywords: [iot, mqtt, xmpp, gateway]
