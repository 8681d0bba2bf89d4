#include "proxy/rate_limiter.h"

#include <gtest/gtest.h>

#include <thread>

namespace quicedge::proxy {
namespace {

using namespace std::chrono_literals;

constexpr base::Instant kStart{1h};

wire::IpAddress client(uint32_t number) {
  return wire::IpAddress::from(std::bit_cast<std::array<uint8_t, 4>>(number));
}

TEST(RateLimiter, GivesABurstAndThenTheRate) {
  RateLimiter limiter;
  const balancer::RateLimit limit{.requests = 10, .per = 1s, .burst = 3};
  for (int i = 0; i < 3; ++i) EXPECT_EQ(limiter.take(1, limit, client(1), kStart), 0s);
  EXPECT_EQ(limiter.take(1, limit, client(1), kStart + 30ms), 70ms);
  EXPECT_EQ(limiter.take(2, limit, client(1), kStart + 30ms), 0s);
  EXPECT_EQ(limiter.take(1, limit, client(1), kStart + 100ms), 0s);
  EXPECT_EQ(limiter.take(1, limit, client(1), kStart + 100ms), 100ms);
}

TEST(RateLimiter, KeepsAHeavyClientWhileManyLightOnesOverflowTheTable) {
  RateLimiter limiter(64);
  const balancer::RateLimit limit{.requests = 1, .per = 1s, .burst = 5};
  while (limiter.take(1, limit, client(0), kStart) == 0s) continue;
  for (uint32_t i = 1; i <= 10'000; ++i) ASSERT_EQ(limiter.take(1, limit, client(i), kStart), 0s);
  EXPECT_EQ(limiter.take(1, limit, client(0), kStart), 1s);
  EXPECT_EQ(limiter.evictions(), 10'000U - 63);
}

TEST(RateLimiter, CountsOnceForAllThreads) {
  RateLimiter limiter;
  const balancer::RateLimit limit{.requests = 1, .per = 1s, .burst = 50'000};
  std::atomic<int> taken = 0;
  std::vector<std::jthread> threads(4);
  for (auto& thread : threads) {
    thread = std::jthread([&] {
      for (int i = 0; i < 25'000; ++i) taken += limiter.take(1, limit, client(1), kStart) == 0s;
    });
  }
  threads.clear();
  EXPECT_EQ(taken, 50'000);
}

}  // namespace
}  // namespace quicedge::proxy
