#!/bin/sh
# The password file is made anew at each start, so that the environment is its only source.
set -eu
umask 077
: > /tmp/passwords
mosquitto_passwd -b /tmp/passwords tracker "$MQTT_PASSWORD"
exec mosquitto -c /mosquitto/config/mosquitto.conf
