#pragma once

#include "wire/header.h"

namespace quicedge::negotiation {

// Why a first flight is refused with a stateless close.
struct Refusal {
  wire::TransportError error{};
  std::string_view reason;  // a literal; the client sees it too
};

}  // namespace quicedge::negotiation
