#include <gtest/gtest.h>
#include <ngtcp2/ngtcp2.h>

#include "base/memory_meter.h"
#include "base/timer.h"
#include "crypto/identities.h"
#include "tests/support/certificate.h"
#include "tests/support/flights.h"

namespace quicedge::testing {
namespace {

using namespace std::chrono_literals;

TEST(MemoryMeter, GivesWholeZeroedBlocksFromItsCacheAndCountsThemBack) {
  base::BlockCache cache;
  base::MemoryMeter meter(cache);
  const auto memory = meter.allocator<ngtcp2_mem>();
  for (size_t size = 1; size < 3000; ++size) {
    auto* block = static_cast<uint8_t*>(memory.calloc(size, 1, memory.user_data));
    ASSERT_GE(meter.bytes(), size);
    ASSERT_EQ(std::count(block, block + size, 0), size);
    std::fill_n(block, size, 0xff);
    memory.free(block, memory.user_data);
    ASSERT_EQ(meter.bytes(), 0U);
  }
}

TEST(Timer, RunsAtItsLatestDeadlineAndMayDestroyItself) {
  base::TimerQueue queue;
  std::string order;
  base::Timer moved(queue, [&] { order += 'm'; });
  base::Timer cancelled(queue, [&] { order += 'c'; });
  std::optional<base::Timer> brief;
  brief.emplace(queue, [&] {
    brief.reset();
    order += 'b';
  });
  moved.set(base::Instant{1s});
  moved.set(base::Instant{3s});
  cancelled.set(base::Instant{1s});
  cancelled.cancel();
  brief->set(base::Instant{5s});
  brief->set(base::Instant{2s});
  for (int second = 1; second <= 5; ++second) {
    queue.set_now({base::Instant{1s * second}});
    queue.run_due();
    order += '.';
  }
  EXPECT_EQ(order, ".b.m...");
  EXPECT_EQ(queue.next_deadline(), base::kNever);
}

TEST(Identities, AreFoundByTheMostSpecificName) {
  crypto::Identities identities;
  EXPECT_EQ(identities.find("a"), nullptr);
  for (const char* name : {"first.test", "*.test", "*.b.test", "a.b.test"}) {
    identities.add(name, make_certificate(), nullptr);
  }
  for (const auto& [name, pattern] : {std::pair{"a.b.test", "a.b.test"},
                                      {"x.y.b.test", "*.b.test"},
                                      {"b.test", "*.test"},
                                      {"test", "first.test"},
                                      {"", "first.test"},
                                      {"..b.test", "*.b.test"}}) {
    EXPECT_EQ(identities.find(name)->pattern, pattern) << name;
  }
}

}  // namespace
}  // namespace quicedge::testing
