#!/bin/sh
set -eu
umask 077
printf 'hibridge:%s\ndevice:%s\n' "$MQTT_PASSWORD" "$DEVICE_PASSWORD" >/mosquitto/data/passwords
mosquitto_passwd -U /mosquitto/data/passwords
exec mosquitto -c /mosquitto/config/mosquitto.conf
