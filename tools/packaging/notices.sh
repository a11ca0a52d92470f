#!/usr/bin/env bash
# Usage: notices.sh NAME... -- COMPILER...
# Prints the licence notices of the static libraries that the compiler would link for -lNAME. They
# come from the system's packages, so that they are those of the versions linked.
set -euo pipefail

names=()
while [[ $1 != -- ]]; do
    names+=("$1")
    shift
done
shift

heading() {
    printf '\n\n======== %s ========\n\n' "$*"
}

echo "The native module of keel-actors contains parts of the libraries below. Each notice covers"
echo "its library's whole source, and so may name licences of files that are not in the module."

declare -A libraries=()
for name in "${names[@]}"; do
    archive=$(realpath "$("$@" -print-file-name="lib$name.a")")
    if owner=$(dpkg-query --search "$archive" 2>/dev/null) &&
        notice=$(realpath -e "/usr/share/doc/${owner%%:*}/copyright"); then
        libraries[$notice]+=" lib$name"
    else
        # A build for one's own use needs no notice, so this does not stop it.
        heading "lib$name"
        echo "The notice of lib$name was not found. Add it before you distribute this package." |
            tee >(cat >&2)
    fi
done
((${#libraries[@]})) || exit 0

mapfile -t notices < <(printf '%s\n' "${!libraries[@]}" | sort)
for notice in "${notices[@]}"; do
    heading "${libraries[$notice]# }"
    cat "$notice"
done

# Debian's notices refer to the common licences by path, and the reader may have another system.
for licence in /usr/share/common-licenses/*; do
    if grep -qwF "$licence" "${notices[@]}"; then
        heading "$licence"
        cat "$licence"
    fi
done
