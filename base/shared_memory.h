#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include "base/descriptor.h"

namespace quicedge::base {

// Memory that another process can map too, given its descriptor. Throws std::system_error.
class SharedMemory {
 public:
  // Filled with zeros. All of it is resident at once, so no worker waits for a page of it.
  explicit SharedMemory(size_t size);
  explicit SharedMemory(Descriptor file);

  std::span<uint8_t> bytes() const { return {start_.get(), start_.get_deleter().size}; }
  int descriptor() const { return file_.get(); }

 private:
  struct Unmap {
    size_t size;
    void operator()(uint8_t* start) const;
  };

  Descriptor file_;
  std::unique_ptr<uint8_t, Unmap> start_{nullptr, Unmap{0}};
};

}  // namespace quicedge::base
