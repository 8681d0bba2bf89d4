# shellcheck shell=bash
# What the scripts share. Sourcing it moves to the root of the project.

cd "$(dirname "${BASH_SOURCE[0]}")/../.." || exit
# shellcheck source=scripts/lib/packages.sh
source scripts/lib/packages.sh
# shellcheck source=scripts/lib/libraries.sh
source scripts/lib/libraries.sh
PATH=$PATH:/usr/sbin:/sbin
build=build # the folder that configure, compile and run_tests work in
tls=boringssl

# Prints the comment at the top of the calling script.
usage() {
  sed -n '2,/^[^#]/s/^# \?//p' "scripts/$(basename "$0")"
}

# Sets $tls from any --tls LIBRARY among its arguments, and $arguments to the rest of them.
take_tls() {
  arguments=()
  while (($#)); do
    case $1 in
      --tls=*) tls=${1#*=} ;;
      --tls) tls=${2:-} && { (($# == 1)) || shift; } ;;
      *) arguments+=("$1") ;;
    esac
    shift
  done
  [[ $tls == boringssl || $tls == aws-lc ]] || { echo "--tls takes boringssl or aws-lc." >&2 && exit 2; }
}

need_libraries() {
  need_ngtcp2
  [[ $tls != aws-lc ]] || need_aws_lc
}

# Takes meson options. Those given before stay as they were, except for the choice of libraries.
configure() {
  local log
  need_libraries
  set -- "-Dtls=$tls" "-Dngtcp2=$ngtcp2" "$@"
  if [[ ! -f $build/build.ninja ]]; then
    log=$(meson setup "$build" "$@" 2>&1)
  else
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

# Takes meson options. Builds quicedge twice in build-release/: to record a profile, and then with it.
build_release() {
  need release
  build="build-release"
  # Any change needs a new profile.
  if [[ -f $build/profile/trained ]]; then
    configure -Dprofile=use "$@"
    ! ninja -C "$build" -n quicedge | grep -q 'no work to do' || return 0
  fi
  configure -Dprofile=generate "$@"
  compile quicedge bench/load/load
  /usr/bin/python3 -B -m bench.training "$build"
  configure -Dprofile=use
  compile quicedge
}

# Debian 13's QPACK module loads only in its own Python, so that one is compiled here.
need_aioquic() {
  local source=$deps/pylsqpack module=build/peers/aioquic/usr/lib/python3/dist-packages/pylsqpack
  [[ ! -d $module ]] || return 0
  unpack_from trixie build/peers/aioquic python3-aioquic
  fetch_package pylsqpack 0.3 "$source" trixie
  # shellcheck disable=SC2046  # the flags are separate words
  gcc -O1 -w -shared -fPIC $(pkgconf --cflags python3) -I"$source"/vendor/ls-qpack{,/deps/xxhash} \
    "$source"/src/pylsqpack/binding.c "$source"/vendor/ls-qpack/{lsqpack,deps/xxhash/xxhash}.c \
    -o "$source/src/pylsqpack/_binding.abi3.so"
  mv "$source/src/pylsqpack" "$module"
  rm -rf "$source"
}

# Installs what the end-to-end tests need, and unpacks the peers into build/peers/.
prepare_tests() {
  need build demo test
  unpack build/peers/nginx nginx
  unpack build/peers/caddy caddy
  # Debian 12 has no aioquic, and its nginx no HTTP/3.
  need_aioquic
  unpack_from trixie build/peers/nginx-http3 nginx libc6 libssl3t64 libpcre2-8-0 libcrypt1 zlib1g libzstd1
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
