# shellcheck shell=bash
# What the scripts share. Sourcing it moves to the root of the project.

cd "$(dirname "${BASH_SOURCE[0]}")/../.." || exit
# shellcheck source=scripts/lib/packages.sh
source scripts/lib/packages.sh
PATH=$PATH:/usr/sbin:/sbin

# Prints the comment at the top of the calling script.
usage() {
  sed -n '2,/^[^#]/s/^# \?//p' "scripts/$(basename "$0")"
}

# Takes meson options. Those given before stay as they were.
configure() {
  local log
  if [[ ! -f build/build.ninja ]]; then
    log=$(meson setup build "$@" 2>&1)
  elif (($#)); then
    log=$(meson configure build "$@" 2>&1 && ninja -C build build.ninja 2>&1)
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
  ninja -C build -j "$((gibibytes < 1 ? 1 : gibibytes < cores ? gibibytes : cores))" "$@"
}
