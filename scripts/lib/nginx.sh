# shellcheck shell=bash
# nginx on the same TLS library as quicedge, from Debian 13's source package. Source build.sh first.

# Sets $same_tls_nginx to its path.
# shellcheck disable=SC2154  # build.sh sets tls and deps
need_same_tls_nginx() {
  local source=$deps/nginx-source log=$deps/nginx.log folder compile_flags link_flags
  same_tls_nginx=$PWD/$deps/nginx-$tls
  [[ ! -x $same_tls_nginx ]] || ! "$same_tls_nginx" -V 2>&1 | grep -q http_v2 || return 0
  need nginx
  echo "Building nginx on $tls, which takes a minute"
  if ! fetch_package nginx 1.26 "$source" trixie testing unstable; then
    echo "No suite of Debian's archive gave nginx's source. Try again, or give --nginx." >&2
    return 1
  fi
  if [[ $tls == aws-lc ]]; then
    compile_flags=-I$PWD/$deps/aws-lc/include
    link_flags="-L$PWD/$deps/aws-lc/lib -Wl,--no-as-needed -lstdc++ -pthread"
    # It has BoringSSL's QUIC interface, under a name that this nginx does not know.
    grep -rlZ OPENSSL_IS_BORINGSSL "$source/src" | xargs -0 sed -i s/OPENSSL_IS_BORINGSSL/OPENSSL_IS_AWSLC/g
  else
    folder=/usr/lib/$(g++ -print-multiarch)/android
    compile_flags=-I/usr/include/android
    link_flags="-L$folder -Wl,-rpath,$folder"
  fi
  (
    cd "$source" || exit
    ./configure --with-http_ssl_module --with-http_v2_module --with-http_v3_module --with-stream \
      "--with-cc-opt=-O2 -Wno-error $compile_flags" "--with-ld-opt=$link_flags" && make -j "$(nproc)"
  ) >"$log" 2>&1 || { tail "$log" >&2 && return 1; }
  mv "$source/objs/nginx" "$same_tls_nginx"
  rm -rf "$source" "$log"
}
