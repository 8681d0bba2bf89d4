#pragma once

#include "engine/tls_settings.h"
#include "wire/address.h"
#include "wire/version.h"

namespace quicedge::engine {

// What a handshake established about the client.
struct Peer {
  wire::Endpoint address;                    // the latest that was validated, or else the first
  wire::IpAddress local;                     // the listener's
  std::string server_name;                   // canonical; empty without SNI
  wire::Version version{};                   // of QUIC; zero over TCP
  std::string_view tls_version = "TLSv1.3";  // static text; empty without TLS
  crypto::ClientTrust::Fingerprint trust{};  // the rule under which its certificate was requested
  wire::Buffer certificate;                  // DER, verified; or empty
};

// Whether a connection may be used for a host, which need not be the one in its SNI.
enum class ClientAuth : uint8_t {
  not_required,      // the host asks for no client certificate
  checked,           // the handshake followed the host's rule, so Peer::certificate applies
  wrong_connection,  // the handshake was for another name, rule or (if strict) certificate
};

ClientAuth check_client_auth(const Peer& peer, const TlsSettings& tls, std::string_view authority);

}  // namespace quicedge::engine
