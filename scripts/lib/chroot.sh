# shellcheck shell=bash
# A Debian release in build/peers/SUITE: Debian 13 for the peers that Debian 12 lacks, or a guest's
# root file system. Source build.sh first.

# Takes the suite and a command. Its mounts end with the command.
in_chroot() {
  as_root unshare --mount chroot "build/peers/$1" env DEBIAN_FRONTEND=noninteractive LC_ALL=C "${@:2}"
}

# shellcheck disable=SC2154  # packages.sh sets codename
bootstrap_chroot() {
  local root=build/peers/$1
  [[ -n $(mirror_of "$codename") ]] || refresh_index
  as_root rm -rf --one-file-system "$root.part"
  as_root unshare --mount debootstrap --variant=minbase --include=ca-certificates \
    "${1%%-*}" "$root.part" "$(mirror_of "$codename")" &&
    as_root mv "$root.part" "$root"
}

# Its apt must reach the mirror as this machine's does, and must start no service.
install_in_chroot() {
  local root=build/peers/$1
  apt-config dump Acquire::http Acquire::https | as_root tee "$root/etc/apt/apt.conf.d/90host" >/dev/null
  printf '#!/bin/sh\nexit 101\n' | as_root install /dev/stdin "$root/usr/sbin/policy-rc.d"
  as_root cp -L /etc/resolv.conf /etc/hosts "$root/etc/"
  as_root cp -L /etc/ssl/certs/ca-certificates.crt "$root/etc/ssl/certs/"
  in_chroot "$1" apt-get update && in_chroot "$1" apt-get install -y --no-install-recommends "${@:2}"
}

# Takes the suite, perhaps with a suffix as in "trixie-tests", and the packages that it must have.
need_chroot() {
  local suite=$1 root=build/peers/$1 name missing=()
  shift
  for name; do [[ -f $root/var/lib/dpkg/info/$name.list ]] || missing+=("$name"); done
  ((${#missing[@]})) || return 0
  need chroot
  echo "Setting up ${missing[*]} in $root, which takes a few minutes"
  mkdir -p build/peers
  { { [[ -d $root ]] || bootstrap_chroot "$suite"; } && install_in_chroot "$suite" "${missing[@]}"; } \
    >"$root.log" 2>&1 || { tail "$root.log" >&2 && return 1; }
}

# Unpacks Debian's kernel and busybox, for the tests under QEMU.
need_guest_kernel() {
  local kernel
  [[ -d build/peers/guest-kernel ]] || {
    refresh_index
    kernel=$(apt-cache depends linux-image-amd64 | awk '/Depends: linux-image/ { print $2; exit }')
    unpack build/peers/guest-kernel "$kernel"
  }
  unpack build/peers/busybox busybox-static
}
