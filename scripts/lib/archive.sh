# shellcheck shell=bash
# Downloads from other suites of Debian's archive, without touching the system's own package lists.
# apt checks every download against the archive's signatures. Source packages.sh first.

deps=build-deps # what is fetched or built once, for all build folders

# Takes a suite, "deb" or "deb-src", and then apt-get's arguments.
# shellcheck disable=SC2154  # packages.sh sets codename
suite_apt() {
  local state=$PWD/$deps/apt/$1-$2 mirror
  if [[ ! -s $state/sources.list ]]; then
    [[ -n $(mirror_of "$codename") ]] || refresh_index
    mirror=$(mirror_of "$codename")
    mkdir -p "$state"/{lists/partial,cache/archives/partial,download}
    : >"$state/status"
    echo "$2 [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $1 main" \
      >"$state/sources.list"
  fi
  (cd "$state/download" && apt-get -qq -o "Dir::Etc::sourcelist=$state/sources.list" \
    -o Dir::Etc::sourceparts=/dev/null -o "Dir::State::lists=$state/lists" \
    -o "Dir::State::status=$state/status" -o "Dir::Cache=$state/cache" \
    -o Acquire::Languages=none -o Acquire::Retries=2 -o "APT::Sandbox::User=$(id -un)" "${@:3}")
}

# Takes a package's name, its oldest acceptable version, a folder, and suites to try in order.
# Unpacks its upstream source into the folder, with the name and version in the file "origin".
# With "deb:" before the name, it unpacks that binary package instead.
fetch_package() {
  local name=${1#deb:} oldest=$2 folder=$3 kind=deb-src suite file version
  [[ $1 != deb:* ]] || kind=deb
  for suite in "${@:4}"; do
    rm -rf "$deps/apt/$suite-$kind" "$folder.part"
    suite_apt "$suite" "$kind" update || continue
    if [[ $kind == deb ]]; then
      suite_apt "$suite" "$kind" download "$name" || continue
      file=$(echo "$deps/apt/$suite-$kind"/download/*.deb)
      version=$(dpkg-deb --field "$file" Version)
    else
      suite_apt "$suite" "$kind" source --download-only --only-source "$name" >/dev/null || continue
      file=$(find "$deps/apt/$suite-$kind/download" -name '*.orig.tar.*' ! -name '*.asc')
      version=$(sed -n '/^Version: [0-9]/ { s/^Version: //p; q }' "$deps/apt/$suite-$kind"/download/*.dsc)
    fi
    dpkg --compare-versions "${version#*:}" ge "$oldest" || continue
    mkdir -p "$folder.part"
    if [[ $kind == deb ]]; then
      dpkg -x "$file" "$folder.part"
    else
      tar -xf "$file" --no-same-owner --strip-components=1 -C "$folder.part"
    fi || continue
    echo "$name (= $version)" >"$folder.part/origin"
    rm -rf "$deps/apt" "$folder"
    mv "$folder.part" "$folder"
    return 0
  done
  rm -rf "$deps/apt" "$folder.part"
  return 1
}

# As `unpack`, from the suite that is its first argument.
unpack_from() {
  local suite=$1 folder=$2 deb
  shift 2
  [[ ! -d $folder ]] || return 0
  echo "Unpacking into $folder, from $suite: $*"
  rm -rf "$deps/apt/$suite-deb" "$folder.part"
  suite_apt "$suite" deb update
  suite_apt "$suite" deb download "$@"
  mkdir -p "$folder.part"
  for deb in "$deps/apt/$suite-deb"/download/*.deb; do dpkg -x "$deb" "$folder.part"; done
  rm -rf "$deps/apt/$suite-deb"
  mv "$folder.part" "$folder"
}
