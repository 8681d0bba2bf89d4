# shellcheck shell=bash
# The part of scripts/demo that runs as root, in a new network namespace.
set -euo pipefail

quicedge=$PWD/build/quicedge
directory=$(mktemp -d -t quicedge-demo.XXXXXX)
children=()
curl="curl --noproxy 192.0.2.10 --cacert $directory/chain.pem https://192.0.2.10/"

clean_up() {
  trap '' INT TERM HUP
  kill "${children[@]}" 2>/dev/null || true
  wait
  rm -rf "$directory"
}
trap clean_up EXIT
trap 'exit 130' INT TERM HUP

fail() {
  echo "$1" >&2
  tail -n 20 "$directory"/*.log >&2
  exit 1
}

# Takes a name for the log, and a command.
start() {
  "${@:2}" >"$1.log" 2>&1 &
  children+=($!)
}

await_port() {
  for _ in {1..600}; do
    [[ -z $(ss -Hltn "sport = :$1") ]] || return 0
    kill -0 "${children[-1]}" 2>/dev/null || break
    sleep 0.05
  done
  fail "Nothing is listening on port $1."
}

start_backend() {
  mkdir "$1"
  echo "Hello from the $1 backend" >"$1/index.html"
  start "$1" /usr/bin/python3 -m http.server --protocol HTTP/1.1 --bind 127.0.0.1 --directory "$1" "$2"
  await_port "$2"
}

start_edge() {
  openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 30 -subj /CN=localhost \
    -addext subjectAltName=DNS:localhost,IP:192.0.2.10 -keyout key.pem -out chain.pem 2>openssl.log
  start quicedge "$quicedge" run -c "$directory/edge.toml"
  await_port 9464
  "$quicedge" status --json >/dev/null || fail "quicedge did not become ready."
  ip address add 192.0.2.1/24 dev quicedge0
  ip link set quicedge0 up
}

# Takes a title, the version and the count of Version Negotiation packets to expect, and the
# client's flags. All that it prints comes from the client's own log and download.
request() {
  local version offers names='s/0x00000001/v1/g; s/0x6b3343cf/v2/g'
  rm -f index.html
  gtlsclient --exit-on-all-streams-close --timeout=10s --no-quic-dump --no-http-dump --download=. \
    "${@:4}" 192.0.2.10 443 https://localhost/ >client.log 2>&1 || true
  version=$(sed -nE '/pkt rx .* type=Handshake/ { s/.*version=(\S+).*/\1/p; q }' client.log | sed "$names")
  offers=$(sed -nE 's/.* VN v=(\S+).*/\1/p' client.log | sed "$names" | xargs)
  if ! grep -q ':status: 200' client.log || [[ $version != "$2" ]] ||
    (($(grep -c 'pkt rx .* type=VN' client.log) != $3)); then
    fail "Failed: $1"
  fi
  printf '\n%s\n  $ gtlsclient %s 192.0.2.10 443 https://localhost/\n' "$1" "${*:4}"
  [[ -z $offers ]] || echo "  Version Negotiation offered: $offers"
  echo "  200 over QUIC $version: $(<index.html)"
}

# Takes the version to expect, and curl's flag for it.
request_over_tcp() {
  local said
  said=$($curl -sS "$2" -o index.html -w '%{http_code} over HTTP/%{http_version}' 2>&1) || true
  [[ $said == "200 over HTTP/$1" ]] || fail "Failed: HTTP/$1: $said"
  printf '\nHTTP/%s over TCP\n  $ %s %s\n  %s: %s\n' "$1" "$curl" "$2" "$said" "$(<index.html)"
}

cp examples/tap.toml "$directory/edge.toml"
cd "$directory"
ip link set lo up
start_backend first 8081
start_backend second 8082
start_edge
echo
echo "quicedge is serving 192.0.2.10:443 on the tap device quicedge0, with two backends."

request_over_tcp 1.1 --http1.1
request_over_tcp 2 --http2
request "HTTP/3 in QUIC version 1" v1 0 --version=v1
request "A switch from version 1 to 2, with no extra round trip" v2 0 \
  --version=v1 --available-versions=v2,v1
request "An unknown version, through Version Negotiation" v2 1 \
  --version=0x1a2a3a4a --preferred-versions=v2,v1 --available-versions=v2,v1
[[ ${1:-} != --once ]] || exit 0

sudo=${SUDO_USER:+sudo }
enter="${sudo}nsenter -n -t $$"
cat <<END

It stays up until Ctrl-C. Try these in another terminal:

  $enter $curl
  $enter $quicedge status
  $enter $quicedge probe 192.0.2.10:443 --ca $directory/chain.pem
  $enter gtlsclient --exit-on-all-streams-close 192.0.2.10 443 https://localhost/
  ${sudo}editor $directory/edge.toml && ${sudo}kill -HUP ${children[-1]}

END
tail -n +1 -f --pid="${children[-1]}" quicedge.log &
children+=($!)
wait "${children[-2]}"
