#include "dataplane/device/buffer_pool.h"

#include <rte_errno.h>
#include <rte_mbuf.h>
#include <rte_memzone.h>

#include "dataplane/device/device.h"
#include "dataplane/device/sizes.h"

#ifdef __SANITIZE_THREAD__
extern "C" void AnnotateBenignRaceSized(const char* file, int line, const volatile void* start,
                                        size_t size, const char* name);
#endif

namespace quicedge::dataplane {
namespace {

constexpr const char* kName = "buffers";
constexpr unsigned kCache = 256;
constexpr unsigned kPage = 4096;

}  // namespace

void BufferPool::Free::operator()(rte_mempool* pool) const {
  rte_mempool_free(pool);
}

void BufferPool::Free::operator()(const rte_memzone* memory) const {
  rte_memzone_free(memory);
}

BufferPool::BufferPool(const Settings& settings, int numa_node) {
  const unsigned count = settings.workers * buffers_per_worker(settings) - 1;
  if (settings.driver == Driver::pci) {
    pool_.reset(
        rte_pktmbuf_pool_create(kName, count, kCache, 0, RTE_MBUF_DEFAULT_BUF_SIZE, numa_node));
    if (pool_) return;
  } else if (create_in_ordinary_pages(count, settings.driver == Driver::af_xdp)) {
    return;
  }
  throw_dpdk_error(settings, "allocate buffers for", rte_errno);
}

// Without huge pages DPDK would leave a gap after every buffer, to keep it within a page. The
// af_xdp driver, whose UMEM this is, assumes no gaps; and a NIC that writes straight into the
// UMEM does need each buffer within a page. So there a buffer is exactly a page.
bool BufferPool::create_in_ordinary_pages(unsigned count, bool page_each) {
  const unsigned flags = RTE_MEMPOOL_F_NO_IOVA_CONTIG | (page_each ? RTE_MEMPOOL_F_NO_SPREAD : 0);
  rte_mempool_objsz sizes{};
  unsigned element = sizeof(rte_mbuf) + RTE_MBUF_DEFAULT_BUF_SIZE;
  rte_mempool_calc_obj_size(element, flags, &sizes);
  if (page_each) element = kPage - sizes.header_size - sizes.trailer_size;
  const size_t bytes = size_t{count} * rte_mempool_calc_obj_size(element, flags, nullptr);

  memory_.reset(rte_memzone_reserve_aligned(kName, bytes, SOCKET_ID_ANY, 0, kPage));
  pool_.reset(rte_mempool_create_empty(kName, count, element, kCache,
                                       sizeof(rte_pktmbuf_pool_private), SOCKET_ID_ANY, flags));
  if (!memory_ || !pool_) return false;
#ifdef __SANITIZE_THREAD__
  // Buffers move between threads inside DPDK's libraries, where TSan cannot see it.
  AnnotateBenignRaceSized(__FILE__, __LINE__, memory_->addr, bytes, kName);
#endif
  rte_pktmbuf_pool_init(get(), nullptr);
  if (rte_mempool_populate_iova(get(), static_cast<char*>(memory_->addr), RTE_BAD_IOVA, bytes,
                                nullptr, nullptr) <= 0)
    return false;
  rte_mempool_obj_iter(get(), rte_pktmbuf_init, nullptr);
  return true;
}

}  // namespace quicedge::dataplane
