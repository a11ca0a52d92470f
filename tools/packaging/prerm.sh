#!/bin/sh
set -e
# The data in /var/lib/keel is never removed.
if [ "$1" = remove ] && [ -d /run/systemd/system ]; then
    systemctl disable --now keel.service
fi
