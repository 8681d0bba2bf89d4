#include <gtest/gtest.h>

#include "base/timer.h"
#include "crypto/identities.h"
#include "tests/support/certificate.h"
#include "tests/support/flights.h"

namespace quicedge::testing {
namespace {

using namespace std::chrono_literals;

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
