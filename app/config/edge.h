// [[certificate]], [tls], [transport], [admission] and [cluster].
#pragma once

#include "app/config/reader.h"
#include "engine/quic/settings.h"
#include "http/settings.h"
#include "negotiation/settings.h"

namespace quicedge::app::config {

struct EdgeConfig {
  engine::TlsSettings tls;
  engine::TransportSettings transport;
  http::Settings http;
  negotiation::AdmissionSettings admission;
  crypto::ClusterSecrets secrets;  // empty without a secret file
  std::optional<uint32_t> server_id;
};

// `terminates`: whether some route needs a certificate.
EdgeConfig read_edge(const Table& root, bool terminates);

}  // namespace quicedge::app::config
