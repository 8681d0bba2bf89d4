#pragma once

#include <memory>

#include "dataplane/settings.h"

struct rte_mempool;
struct rte_memzone;

namespace quicedge::dataplane {

// The packet buffers of all workers, each of which has a cache of its own. Throws DeviceError.
class BufferPool {
 public:
  BufferPool(const Settings& settings, int numa_node);

  rte_mempool* get() const { return pool_.get(); }

 private:
  struct Free {
    void operator()(rte_mempool* pool) const;
    void operator()(const rte_memzone* memory) const;
  };

  bool create_in_ordinary_pages(unsigned count, bool page_each);

  std::unique_ptr<const rte_memzone, Free> memory_;
  std::unique_ptr<rte_mempool, Free> pool_;
};

}  // namespace quicedge::dataplane
