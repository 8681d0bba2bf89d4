# shellcheck shell=bash
# What the scripts share. Sourcing it moves to the root of the project.

cd "$(dirname "${BASH_SOURCE[0]}")/../.." || exit
# shellcheck source=scripts/lib/packages.sh
source scripts/lib/packages.sh
PATH=$PATH:/usr/sbin:/sbin
build=build # the folder that configure, compile and run_tests work in

# Prints the comment at the top of the calling script.
usage() {
  sed -n '2,/^[^#]/s/^# \?//p' "scripts/$(basename "$0")"
}

# Takes meson options. Those given before stay as they were.
configure() {
  local log
  if [[ ! -f $build/build.ninja ]]; then
    log=$(meson setup "$build" "$@" 2>&1)
  elif (($#)); then
    log=$(meson configure "$build" "$@" 2>&1 && ninja -C "$build" build.ninja 2>&1)
  fi || {
    echo "$log" >&2
    return 1
  }
}

# Takes ninja targets. A compiler may need 1 GiB, so memory limits the jobs as well as cores do.
compile() {
  local cores gibibytes
  cores=$(nproc)
  gibibytes=$(awk '/^MemAvailable/ { print int($2 / 1048576) }' /proc/meminfo)
  ninja -C "$build" -j "$((gibibytes < 1 ? 1 : gibibytes < cores ? gibibytes : cores))" "$@"
}

# Installs what the end-to-end tests need, and unpacks the peers into build/peers/.
prepare_tests() {
  need build demo test
  unpack build/peers/nginx nginx
  unpack build/peers/caddy caddy
  if [[ $codename == bookworm ]]; then
    unpack build/peers/gtlsserver ngtcp2-server/bookworm-backports
    unpack build/peers/draft-client \
      {ngtcp2-client,libngtcp2-9,libngtcp2-crypto-gnutls2,libnghttp3-3}/bookworm
    unpack build/peers/promtool prometheus
    unpack build/peers/bird bird2 libssh-gcrypt-4
  else
    unpack build/peers/gtlsserver ngtcp2-server
    unpack build/peers/promtool promtool
    unpack build/peers/bird bird2 libssh-4
  fi
}

# Runs the unit tests and the end-to-end tests; or, given pytest's arguments, only those of the latter.
run_tests() {
  local status=0 unit=$build/meson-logs/testlog.junit.xml reports=("$build/end-to-end.xml")
  rm -f "${reports[@]}" "$unit"
  if (($# == 0)); then
    reports+=("$unit")
    meson test -C "$build" --no-rebuild --print-errorlogs --timeout-multiplier 10 || status=1
  fi
  as_root env "QUICEDGE_BUILD=$build" "ASAN_OPTIONS=${ASAN_OPTIONS:-}" \
    "UBSAN_OPTIONS=${UBSAN_OPTIONS:-}" "TSAN_OPTIONS=${TSAN_OPTIONS:-}" \
    /usr/bin/python3 -B -m pytest -c tests/e2e/pytest.ini -o testpaths=tests/e2e --rootdir=. \
    --durations=5 --junitxml="${reports[0]}" "$@" || status=1
  /usr/bin/python3 scripts/lib/tally.py "${reports[@]}" || status=1
  return $status
}
