# shellcheck shell=bash
# The libraries that are newer than the system's, from later suites of Debian's archive. Once they
# are in build-deps/, no build needs the network. Source packages.sh first.

# shellcheck source=scripts/lib/archive.sh
source scripts/lib/archive.sh

oldest_ngtcp2=1.22.1
oldest_aws_lc_sys=0.42 # the Rust crate that holds AWS-LC 5.1

# Sets $ngtcp2 to the value of meson's option of that name.
# shellcheck disable=SC2034  # build.sh uses it
need_ngtcp2() {
  ngtcp2=fetched
  [[ ! -d $deps/ngtcp2 ]] || return 0
  echo "Fetching ngtcp2 $oldest_ngtcp2 or later from Debian's archive"
  ! fetch_package ngtcp2 "$oldest_ngtcp2" "$deps/ngtcp2" trixie-backports testing unstable || return 0
  ngtcp2=system
  need old_ngtcp2
  echo "WARNING: no suite gave ngtcp2 $oldest_ngtcp2 or later, so this build uses the system's." \
    "Older versions have known faults: do not use it in production." >&2
}

need_aws_lc() {
  local source=$deps/aws-lc-source log=$deps/aws-lc.log
  [[ ! -d $deps/aws-lc ]] || return 0
  need aws_lc
  echo "Fetching and building AWS-LC from Debian's archive, which takes a minute or two"
  if [[ ! -d $source ]] &&
    ! fetch_package deb:librust-aws-lc-sys-dev "$oldest_aws_lc_sys" "$source" unstable testing; then
    echo "No suite of Debian's archive gave AWS-LC. Try again, or leave out --tls aws-lc." >&2
    return 1
  fi
  rm -rf "$source/build" "$deps/aws-lc.part"
  {
    cmake -G Ninja -S "$source"/usr/share/cargo/registry/aws-lc-sys-*/aws-lc -B "$source/build" \
      -DCMAKE_BUILD_TYPE=Release -DCMAKE_POSITION_INDEPENDENT_CODE=ON -DBUILD_TESTING=OFF \
      -DDISABLE_GO=ON -DDISABLE_PERL=ON -DBUILD_TOOL=OFF -DCMAKE_INSTALL_LIBDIR=lib \
      "-DCMAKE_INSTALL_PREFIX=$PWD/$deps/aws-lc.part" && ninja -C "$source/build" install
  } >"$log" 2>&1 || { tail "$log" >&2 && return 1; }
  cp "$source/origin" "$deps/aws-lc.part/"
  mv "$deps/aws-lc.part" "$deps/aws-lc"
  rm -rf "$source" "$log"
}
