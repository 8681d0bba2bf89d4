#include "edge/overload.h"

#include <gtest/gtest.h>

namespace quicedge::edge {
namespace {

using namespace std::chrono_literals;

constexpr size_t kBurst = 64;
constexpr size_t kUsual = 4;

class Overload : public ::testing::Test {
 protected:
  bool is_overloaded_after(base::Duration behind_for, bool has_clients = true) {
    policy_.set_behind(false, now_);
    policy_.set_behind(true, now_);
    now_ += behind_for;
    policy_.set_behind(true, now_);
    policy_.begin_burst(kBurst, has_clients, now_);
    return policy_.is_overloaded();
  }

  void count_strangers(int count, bool had_to_wait) {
    for (int i = 0; i < count; ++i) policy_.count_stranger(had_to_wait);
  }

  size_t handshakes_in_a_flood(bool behind) {
    policy_.set_behind(behind, now_);
    return policy_.grant_handshakes(kUsual, /*strangers_wait=*/true);
  }

  OverloadPolicy policy_;
  base::Instant now_{1h};
};

TEST_F(Overload, BeginsAfterAMillisecondBehindIfThereIsAClientToProtect) {
  EXPECT_FALSE(is_overloaded_after(999us));
  EXPECT_TRUE(is_overloaded_after(1ms));
  EXPECT_FALSE(is_overloaded_after(1s, /*has_clients=*/false));
}

TEST_F(Overload, BeginsSoonerInALastingFloodButNotAfterOnePause) {
  count_strangers(8192, /*had_to_wait=*/true);
  EXPECT_FALSE(is_overloaded_after(100us));
  count_strangers(1'000'000, /*had_to_wait=*/true);
  EXPECT_TRUE(is_overloaded_after(100us));
  count_strangers(OverloadPolicy::kMaxPressure / 2, /*had_to_wait=*/false);
  EXPECT_FALSE(is_overloaded_after(100us));
}

TEST_F(Overload, StrangersAreCountedForEachBurst) {
  policy_.begin_burst(kBurst, true, now_);
  count_strangers(kBurst / 2, false);
  EXPECT_FALSE(policy_.is_mostly_strangers());
  count_strangers(1, false);
  EXPECT_TRUE(policy_.is_mostly_strangers());
  policy_.begin_burst(kBurst, true, now_);
  EXPECT_FALSE(policy_.is_mostly_strangers());
}

TEST_F(Overload, TheFirstHandshakeOfABacklogStartsAtOnceAndTheOthersAreSpacedOut) {
  for (int round = 0; round < 3; ++round) {
    EXPECT_EQ(handshakes_in_a_flood(/*behind=*/true), 1);
    for (size_t turn = 1; turn < OverloadPolicy::kTurnsBetweenHandshakes; ++turn) {
      EXPECT_EQ(handshakes_in_a_flood(/*behind=*/true), 0);
    }
  }
}

TEST_F(Overload, CatchingUpEndsTheWaitForTheNextHandshake) {
  EXPECT_EQ(handshakes_in_a_flood(/*behind=*/true), 1);
  EXPECT_EQ(handshakes_in_a_flood(/*behind=*/false), 1);
  policy_.set_behind(false, now_);
  EXPECT_EQ(handshakes_in_a_flood(/*behind=*/true), 1);
}

TEST_F(Overload, WithoutWaitingStrangersOnlyBeingBehindLimitsATurn) {
  EXPECT_EQ(policy_.grant_handshakes(kUsual, false), kUsual);
  EXPECT_EQ(policy_.answers(), OverloadPolicy::kAnswersPerTurn);
  policy_.set_behind(true, now_);
  EXPECT_EQ(policy_.grant_handshakes(kUsual, false), 1);
  EXPECT_EQ(policy_.answers(), 1);
}

}  // namespace
}  // namespace quicedge::edge
