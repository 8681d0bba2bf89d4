#pragma once

#include "bench/load/flood.h"

namespace quicedge::bench {

// Synthetic first flights. Each has its own source address and connection IDs, and so its own keys.
class FirstFlights final : public Flood {
 public:
  enum class Kind : uint8_t {
    unknown_version,  // expects a Version Negotiation packet
    whole,            // an Initial with a complete ClientHello; expects a Retry packet
    incomplete,       // an Initial with the first half of one; expects a Retry packet
  };

  // A flight's Source Connection ID is its index.
  static constexpr size_t kIdSize = 8;

  FirstFlights(Kind kind, const Route& route, const std::string& server_name, size_t distinct);

 private:
  std::optional<size_t> answered_by(const wire::Datagram& datagram) const override;

  Kind kind_;
  // stored separately from the frames, to stay in the CPU cache
  std::vector<std::array<uint8_t, kIdSize>> dcids_;
};

}  // namespace quicedge::bench
