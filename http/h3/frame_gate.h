#pragma once

#include "wire/bytes.h"

namespace quicedge::http {

// Passes a client's unidirectional stream on in pieces that nghttp3 1.8 can take.
//
// It aborts the process if a piece ends right after the ID in a PRIORITY_UPDATE. It also reads the
// excess of an overlong GOAWAY or MAX_PUSH_ID as further frames, which could hide such a one.
class FrameGate {
 public:
  // Takes the next bytes, and gives all that may go on. Nothing if a frame is malformed.
  std::optional<wire::Buffer> admit(wire::Bytes data);

 private:
  // How much from the start of `rest` belongs together; zero until enough of it has come.
  std::optional<uint64_t> measure(wire::Bytes rest);

  wire::Buffer held_;  // less than a frame's header and two integers
  uint64_t free_ = 0;  // bytes that may pass unseen
  bool has_type_ = false;
};

}  // namespace quicedge::http
