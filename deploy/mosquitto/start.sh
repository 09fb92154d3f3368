#!/bin/sh
# Sets the stack's own two passwords, keeps all other logins, and becomes the broker.
set -eu
umask 077
touch data/passwords
mosquitto_passwd -b data/passwords controller "$CONTROLLER_PASSWORD"
mosquitto_passwd -b data/passwords bridge "$BRIDGE_PASSWORD"
exec mosquitto -c config/mosquitto.conf
