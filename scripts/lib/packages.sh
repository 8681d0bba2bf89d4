# shellcheck shell=bash
# Installs Debian packages for the other scripts. Source it, then call `need` with group names.

declare -A packages=(
  [build]="g++ ninja-build pkgconf libdpdk-dev libhwy-dev libtomlplusplus-dev libcli11-dev
           libspdlog-dev libpcap-dev libxdp-dev zlib1g-dev libidn2-dev libelf-dev xz-utils
           libnghttp2-dev libc-ares-dev libbrotli-dev libzstd-dev"
  [demo]="curl iproute2 openssl python3 util-linux"
  [test]="groff-base libgtest-dev libgmock-dev libbenchmark-dev python3-pytest chromium firefox-esr
          libnss3-tools python3-cryptography iputils-ping ethtool nftables libev4 libpcre2-8-0
          ca-certificates libfaketime python3-grpcio python3-h2 python3-brotli python3-zstandard
          python3-dnslib python3-h11 socat pebble nghttp2-client python3-openssl
          python3-service-identity python3-certifi libpython3-dev"
  [aws_lc]="cmake"
  [nginx]="make libpcre2-dev"
  [release]="python3 openssl"
  [chroot]="debootstrap"
  [package]="build-essential debhelper"
  [fuzz]="clang-19 libclang-rt-19-dev llvm-19"
  [coverage]="gcovr"
  [qemu]="qemu-system-x86 e2fsprogs"
  [tshark]="tshark"
  [arm64]="g++-aarch64-linux-gnu qemu-user"
  [lint]="clang-format-19 clang-tidy-22 shellcheck flake8 mypy git"
)

# Debian 12's own versions of these are too old, so there they come from the backports.
declare -A recent_packages=(
  [build]="meson android-libboringssl-dev=14"
  [old_ngtcp2]="libngtcp2-dev=1.11"
  [release]="libnghttp3-dev=1.8"
  [demo]="ngtcp2-client=1.11"
  [test]="libnghttp3-dev=1.8 golang-go=1.23~ golang-github-lucas-clemente-quic-go-dev=0.46"
)

# shellcheck source=/dev/null
codename=$(. /etc/os-release && echo "${VERSION_CODENAME:-unknown}")
if [[ $codename == bookworm ]]; then
  packages[build]+=" libboost1.81-dev libboost-json1.81-dev"
else
  packages[build]+=" libboost-dev libboost-json-dev"
fi

as_root() {
  if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

apt_get() {
  as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq -o Dpkg::Use-Pty=0 \
    -o DPkg::Lock::Timeout=300 "$@"
}

# Takes NAME or NAME=OLDEST_VERSION.
is_installed() {
  local status version
  read -r status version < <(dpkg-query -W -f '${db:Status-Status} ${Version}\n' "${1%=*}" 2>/dev/null) || true
  [[ ${status:-} == installed ]] || return 1
  [[ $1 != *=* ]] || dpkg --compare-versions "${version#*:}" ge "${1#*=}"
}

mirror_of() {
  # shellcheck disable=SC2016  # apt expands this, not the shell
  apt-get indextargets --format '$(REPO_URI)' "Codename: $1" 'Identifier: Packages' | sed -n 1p
}

refresh_index() {
  # One unreachable third-party source must not stop us; a missing package fails later anyway.
  apt_get update || true
  [[ $codename == bookworm && -z $(mirror_of bookworm-backports) ]] || return 0
  local list=/etc/apt/sources.list.d/quicedge-backports.list mirror
  mirror=$(mirror_of bookworm)
  if [[ -z $mirror ]]; then
    echo "apt knows no Debian 12 mirror. Add one to its sources and try again." >&2
    return 1
  fi
  echo "Adding bookworm-backports to $list"
  echo "deb $mirror bookworm-backports main" | as_root tee "$list" >/dev/null
  apt_get update || true
}

need() {
  local group name plain=() recent=()
  if ! command -v apt-get >/dev/null; then
    echo "These scripts install Debian packages; see scripts/lib/packages.sh for the list." >&2
    return 1
  fi
  for group; do
    for name in ${packages[$group]:-}; do is_installed "$name" || plain+=("$name"); done
    for name in ${recent_packages[$group]:-}; do is_installed "$name" || recent+=("${name%=*}"); done
  done
  ((${#plain[@]} + ${#recent[@]})) || return 0

  echo "Installing: ${plain[*]} ${recent[*]}"
  refresh_index
  local from=()
  [[ $codename != bookworm ]] || from=(-t bookworm-backports)
  ((${#plain[@]} == 0)) || apt_get install -y --no-install-recommends "${plain[@]}" >/dev/null
  ((${#recent[@]} == 0)) || apt_get install -y --no-install-recommends "${from[@]}" "${recent[@]}" >/dev/null
}

# Unpacks packages into a folder. Installed, they would start a service or replace a newer version.
unpack() {
  local folder=$1 deb
  shift
  [[ ! -d $folder ]] || return 0
  echo "Unpacking into $folder: $*"
  rm -rf "$folder.part"
  mkdir -p "$folder.part"
  (
    cd "$folder.part" || exit
    download() { apt-get -qq -o APT::Sandbox::User="$(id -un)" download "$@"; }
    download "$@" 2>/dev/null || { refresh_index && download "$@"; }
    for deb in *.deb; do dpkg -x "$deb" . && rm "$deb"; done
  )
  mv "$folder.part" "$folder"
}
