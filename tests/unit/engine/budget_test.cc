#include "engine/budget.h"

#include <gtest/gtest.h>

#include "http/cancel_budget.h"
#include "tests/unit/engine/rig.h"

namespace quicedge::testing {
namespace {

using engine::Account;

constexpr size_t kMebibyte = size_t{1} << 20;
constexpr base::Instant kStart{1000s};

wire::IpAddress address(const char* text) {
  return wire::IpAddress::parse(text).value();
}

TEST(Budget, AnAccountTakesItsHoldingsAlongWhenItMovesAndLeavesNothing) {
  engine::Budget budget;
  {
    Account first(budget), second(budget);
    first.update({kMebibyte, 2 * kMebibyte, 1}, {});
    EXPECT_GE(second.prefix_buffers(), kMebibyte);
    first.move_to(address("2001:db8:0:100::1"));
    EXPECT_EQ(second.prefix_buffers(), 0U);
    second.move_to(address("2001:db8:0:1ff::2"));
    EXPECT_EQ(second.prefix_buffers(), first.charged().buffers);
    EXPECT_EQ(second.prefix_connections(), 2U);
    EXPECT_EQ(budget.memory(), first.charged().memory);
  }
  EXPECT_EQ(budget.memory(), 0U);
}

TEST(Budget, MemoryIsShortBeforeTheAlarmAndAFallIsReportedOnce) {
  const engine::BudgetSettings limits{.max_memory = 100 * kMebibyte};
  engine::Budget budget;
  Account account(budget);
  account.update({0, 80 * kMebibyte, 0}, limits);
  EXPECT_TRUE(account.is_memory_short(limits));
  EXPECT_EQ(budget.alarms(), 0U);
  account.update({0, 101 * kMebibyte, 0}, limits);
  EXPECT_EQ(budget.alarms(), 1U);
  EXPECT_FALSE(budget.take_fall());
  account.update({}, limits);
  EXPECT_TRUE(budget.take_fall());
  EXPECT_FALSE(budget.take_fall());
}

TEST(Budget, CancelledRequestsCountAgainstTheirPrefixUntilTheyAreForgotten) {
  const engine::BudgetSettings limits{.prefix_requests = 100};
  engine::Budget budget;
  for (int i = 0; i < 100; ++i) Account(budget).count_cancellation(kStart);
  const Account next(budget);
  EXPECT_FALSE(next.admits_request(1, limits, kStart));
  EXPECT_TRUE(next.admits_request(1, limits, kStart + 2ms));
  EXPECT_FALSE(next.admits_request(5, limits, kStart + 50ms));
  EXPECT_TRUE(next.admits_request(75, limits, kStart + 200ms));
}

TEST(CancelBudget, AfterItsBurstStreamsComeBackAtItsRate) {
  http::CancelBudget budget(10, 3);
  for (int i = 0; i < 5; ++i) EXPECT_EQ(budget.withholds(kStart), i >= 3);
  for (const base::Instant due : {kStart + 100ms, kStart + 200ms}) {
    EXPECT_EQ(budget.deadline(), due);
    EXPECT_FALSE(budget.releases(due - 1ms));
    EXPECT_TRUE(budget.releases(due));
  }
  EXPECT_EQ(budget.deadline(), base::kNever);
}

TEST(SendTimeout, AResponseMayWaitBehindAnotherForAsLongAsThatIsRead) {
  Rig rig;
  rig.http3.configure({.send_timeout = 100ms});
  rig.connect();
  std::vector<http::Downstream*> responses;
  for (int i = 0; i < 2; ++i) {
    rig.client.send(request("GET", {}), true);
    responses.push_back(rig.next_call().downstream);
  }
  for (http::Downstream* response : responses) {
    response->send_head(200, {});
    response->send_body(Buffer(50'000));
  }
  for (int i = 0; i < 500; ++i) {
    responses[0]->send_body(Buffer(responses[0]->send_room()));
    rig.step();
  }
  EXPECT_EQ(rig.http3.send_timeouts.value(), 0U);
  rig.passes = [](const Buffer&) { return false; };
  responses[0]->send_body(Buffer(1));
  EXPECT_TRUE(rig.run_until([&] { return rig.endings(engine::Ending::stalled) == 1; }, 1s));
  EXPECT_EQ(rig.http3.send_timeouts.value(), 2U);
}

}  // namespace
}  // namespace quicedge::testing
