#pragma once

#include "negotiation/refusal.h"

namespace quicedge::negotiation {

// Reassembles the first handshake message from the CRYPTO frames of Initial packets, which may
// arrive in any order and overlap.
class Reassembly {
 public:
  static constexpr size_t kMaxSize = 16384;  // BoringSSL's own limit for a ClientHello

  // Takes the frames of one packet.
  std::optional<Refusal> add_frames(wire::Bytes frames);

  bool has_first_byte() const { return contiguous_ > 0; }
  // The last packet had PING and no CRYPTO frame.
  bool was_probed() const { return probed_; }
  // The client sent CONNECTION_CLOSE.
  bool abandoned() const { return abandoned_; }
  // The message with its four-byte header, once it is complete.
  std::optional<wire::Bytes> message() const;
  size_t memory() const { return data_.capacity() + present_.capacity(); }

 private:
  std::optional<Refusal> add(uint64_t offset, wire::Bytes data);
  size_t message_size() const;

  wire::Buffer data_;
  wire::Buffer present_;  // 0xff for each received byte of data_; empty until there is a gap
  size_t contiguous_ = 0;
  bool probed_ = false;
  bool abandoned_ = false;
};

// Overwrites the ACK frames of a decrypted Initial with PADDING. Stops at the first invalid frame.
void erase_acknowledgements(wire::MutableBytes frames);

}  // namespace quicedge::negotiation
