#!/bin/sh
set -eu
cd /var/lib/prosody
if [ ! -e localhost.crt ]; then
    openssl req -x509 -newkey rsa:2048 -nodes -days 3650 -subj /CN=localhost \
        -addext 'subjectAltName=DNS:localhost,DNS:*.localhost' \
        -keyout localhost.key -out localhost.crt
fi
prosodyctl register admin localhost "$ADMIN_PASSWORD"
exec prosody -F
