#!/bin/sh
set -e
[ "$1" = configure ] || exit 0
getent passwd keel >/dev/null ||
    adduser --quiet --system --group --no-create-home --home /var/lib/keel keel
ldconfig
# The service is neither started nor restarted here. Its first start founds a cluster, and the
# nodes of a running one are restarted one at a time.
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload
fi
