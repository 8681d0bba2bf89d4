#pragma once

#include <boost/container/small_vector.hpp>

#include "negotiation/version_information.h"

namespace quicedge::negotiation {

// The ClientHello fields that the listener needs. The views point into the message, and their
// contents are untrusted.
struct ClientHello {
  std::optional<std::string_view> server_name;
  boost::container::small_vector<std::string_view, 1> alpn;
  wire::Bytes transport_parameters;
  std::optional<VersionInformation> version_information;
};

// Parses a complete handshake message. On error, `hello` keeps the fields read so far.
std::optional<Refusal> read_client_hello(wire::Bytes message, ClientHello& hello);

}  // namespace quicedge::negotiation
