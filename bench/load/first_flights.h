#pragma once

#include "bench/load/flood.h"

namespace quicedge::bench {

// Forged first flights. Each has a source, connection IDs, and so keys, of its own.
class FirstFlights final : public Flood {
 public:
  enum class Kind : uint8_t {
    unknown_version,  // earns Version Negotiation
    whole,            // an Initial with a whole ClientHello; earns a Retry
    incomplete,       // with the first half of one; earns a Retry
  };

  // A flight's Source Connection ID is its index.
  static constexpr size_t kIdSize = 8;

  FirstFlights(Kind kind, const Route& route, const std::string& server_name, size_t distinct);

 private:
  std::optional<size_t> answered_by(const wire::Datagram& datagram) const override;

  Kind kind_;
  std::vector<std::array<uint8_t, kIdSize>> dcids_;  // apart from the frames, to stay in the cache
};

}  // namespace quicedge::bench
