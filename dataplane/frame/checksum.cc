#include "dataplane/frame/checksum.h"

#include "dataplane/frame/simd_targets.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "dataplane/frame/checksum.cc"
#include <hwy/foreach_target.h>
#include <hwy/highway.h>

HWY_BEFORE_NAMESPACE();
namespace quicedge::dataplane::HWY_NAMESPACE {
namespace hn = hwy::HWY_NAMESPACE;

uint64_t sum_vectors(const uint8_t* at, size_t size) {
  const hn::ScalableTag<uint32_t> d;
  const size_t step = hn::Lanes(d) * sizeof(uint32_t);
  auto low = hn::Zero(d);
  auto high = hn::Zero(d);
  for (; size >= step; at += step, size -= step) {
    const auto words = hn::LoadU(d, reinterpret_cast<const uint32_t*>(at));
    low += words & hn::Set(d, 0xffff);
    high += hn::ShiftRight<16>(words);
  }
  uint64_t sum = hn::GetLane(hn::SumOfLanes(d, low + high));
  for (; size >= 4; at += 4, size -= 4) sum += load_raw<uint32_t>(at);
  for (size_t i = 0; i < size; ++i) sum += uint64_t{at[i]} << (8 * i);
  return sum;
}

}  // namespace quicedge::dataplane::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace quicedge::dataplane {

HWY_EXPORT(sum_vectors);

uint64_t sum_words(wire::Bytes bytes) {
  return HWY_DYNAMIC_DISPATCH(sum_vectors)(bytes.data(), bytes.size());
}

}  // namespace quicedge::dataplane
#endif
