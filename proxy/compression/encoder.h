#pragma once

#include "balancer/route.h"

namespace quicedge::proxy {

// As in Content-Encoding.
constexpr std::string_view name_of(balancer::Coding coding) {
  constexpr std::array<std::string_view, 3> kNames = {"gzip", "br", "zstd"};
  return kNames[static_cast<size_t>(coding)];
}

// Compresses one body. It throws std::bad_alloc, which is all that these libraries can fail by.
class Encoder {
 public:
  // The most that one holds.
  static constexpr size_t kMemory = size_t{3} << 19;

  static std::unique_ptr<Encoder> make(balancer::Coding coding);
  virtual ~Encoder() = default;

  // Appends enough to `out` that all the input so far can be decoded.
  virtual void encode(std::string_view input, bool last, std::string& out) = 0;
};

}  // namespace quicedge::proxy
