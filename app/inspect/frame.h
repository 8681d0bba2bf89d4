// From a captured frame down to its UDP payload.
#pragma once

#include "wire/datagram.h"

namespace quicedge::app {

struct CapturedDatagram {
  wire::Endpoint source;
  wire::Endpoint destination;
  wire::Bytes payload;    // as much as the frame holds
  size_t size = 0;        // that the payload had on the wire
  bool fragment = false;  // the first of an IP packet's fragments
};

bool is_known_link(int link_type);
std::optional<CapturedDatagram> find_datagram(int link_type, wire::Bytes frame);

}  // namespace quicedge::app
