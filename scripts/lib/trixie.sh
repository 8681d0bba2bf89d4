# shellcheck shell=bash
# A Debian 13 in build/peers/trixie, for the peers that Debian 12 lacks. Source build.sh first.

trixie=build/peers/trixie

# Its mounts end with the command.
in_trixie() {
  as_root unshare --mount chroot "$trixie" env DEBIAN_FRONTEND=noninteractive LC_ALL=C "$@"
}

# shellcheck disable=SC2154  # packages.sh sets codename
bootstrap_trixie() {
  [[ -n $(mirror_of "$codename") ]] || refresh_index
  as_root rm -rf --one-file-system "$trixie.part"
  as_root unshare --mount debootstrap --variant=minbase --include=ca-certificates \
    trixie "$trixie.part" "$(mirror_of "$codename")" &&
    as_root mv "$trixie.part" "$trixie"
}

# Its apt must reach the mirror as this machine's does, and must start no service.
install_in_trixie() {
  apt-config dump Acquire::http Acquire::https | as_root tee "$trixie/etc/apt/apt.conf.d/90host" >/dev/null
  printf '#!/bin/sh\nexit 101\n' | as_root install /dev/stdin "$trixie/usr/sbin/policy-rc.d"
  as_root cp -L /etc/resolv.conf /etc/hosts "$trixie/etc/"
  as_root cp -L /etc/ssl/certs/ca-certificates.crt "$trixie/etc/ssl/certs/"
  in_trixie apt-get update && in_trixie apt-get install -y --no-install-recommends "$@"
}

# Takes the packages that it must have.
need_trixie() {
  local name missing=()
  for name; do [[ -f $trixie/var/lib/dpkg/info/$name.list ]] || missing+=("$name"); done
  ((${#missing[@]})) || return 0
  need trixie
  echo "Setting up Debian 13's ${missing[*]} in $trixie, which takes a few minutes"
  mkdir -p build/peers
  { { [[ -d $trixie ]] || bootstrap_trixie; } && install_in_trixie "${missing[@]}"; } >"$trixie.log" 2>&1 ||
    { tail "$trixie.log" >&2 && return 1; }
}
