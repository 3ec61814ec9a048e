#!/bin/sh
# The image's entry point: installs /plugins/requirements.txt, if there is one, and runs the command.
# The packages are kept on the cache volume, apart for each content of that file.
set -eu

if [ -f /plugins/requirements.txt ]; then
  digest=$(cat /plugins/requirements.txt /src/requirements.txt | sha256sum | cut -c1-16)
  export PYTHONUSERBASE="/var/cache/parsicache/plugins/$digest"
  mkdir -p "$PYTHONUSERBASE"
  (
    flock 9 # The oracle and the proxies share the volume.
    if [ ! -e "$PYTHONUSERBASE/installed" ]; then
      cd /plugins
      pip install --user --no-warn-script-location -r requirements.txt -c /src/requirements.txt
      touch "$PYTHONUSERBASE/installed"
    fi
  ) 9>"$PYTHONUSERBASE/lock"
fi
exec "$@"
