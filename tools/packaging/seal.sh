#!/bin/sh
# Usage: seal.sh OUTPUT LIBRARY OTHER...
# Makes a static library of all of LIBRARY and what it needs from the OTHERs. They are linked into
# one object first, so that every name but the public ones can be made local and never clash.
set -eu
output=$1 library=$2
shift 2
"${CC:-cc}" -r -nostdlib -o "$output.o" -Wl,--whole-archive "$library" -Wl,--no-whole-archive \
    -Wl,--start-group "$@" -Wl,--end-group
"${OBJCOPY:-objcopy}" --localize-hidden "$output.o"
rm -f "$output"
"${AR:-ar}" rcs "$output" "$output.o"
rm "$output.o"
