# shellcheck shell=bash
# Sourced by the scripts beside it. Moves to the top of the checkout, and finds what tools/install
# has put in the cache.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

export KEEL_CACHE=${KEEL_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/keel}
export NODE_PATH=$KEEL_CACHE/node/node_modules
export PATH=$PATH:/usr/sbin:/sbin
export PYTHON_BIN=$KEEL_CACHE/python/bin

die() {
    echo "$(basename "$0"): $*" >&2
    exit 1
}

# help_if_asked "$@": prints the comment at the head of the script, and exits.
help_if_asked() {
    if [[ ${1-} == -h || ${1-} == --help ]]; then
        sed -n '2,/^[^#]/s/^# \?//p' "tools/$(basename "$0")"
        exit 0
    fi
}

# configure DIRECTORY [MESON OPTION...]: sets a build directory up unless it is ready.
configure() {
    local directory=$1 output
    shift
    [[ -f $directory/build.ninja ]] && return
    output=$(meson setup "$directory" "$@" 2>&1) || die "meson setup failed:"$'\n'"$output"
}

# The build that the tests run and that clang-tidy reads.
TEST_BUILD=${KEEL_BUILD:-build-test}
configure_test_build() {
    configure "$TEST_BUILD" -Dtests=true -Dwerror=true -Doptimization=1 -Db_sanitize=address,undefined \
        -Db_lundef=false
}
