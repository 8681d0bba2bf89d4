#pragma once

#include <boost/container/small_vector.hpp>

#include "negotiation/version_information.h"

namespace quicedge::negotiation {

// What a front door needs of a ClientHello. The views point into the message, and hold a
// stranger's bytes.
struct ClientHello {
  std::optional<std::string_view> server_name;
  boost::container::small_vector<std::string_view, 1> alpn;
  wire::Bytes transport_parameters;
  std::optional<VersionInformation> version_information;
};

// Reads a whole handshake message. `hello` keeps what was read before a fault.
std::optional<Refusal> read_client_hello(wire::Bytes message, ClientHello& hello);

}  // namespace quicedge::negotiation
