// Real workers on DPDK's ring driver, where the test is the wire and can let it fill up.
#include <gmock/gmock.h>

#include <deque>

#include "dataplane/device/sizes.h"
#include "dataplane/wake_moderation.h"
#include "dataplane/worker_thread.h"
#include "tests/support/ring_port.h"
#include "tests/unit/dataplane/echo.h"

namespace quicedge::dataplane::test {
namespace {

using namespace std::chrono_literals;
using wire::Buffer;

class Workers : public ::testing::Test {
 protected:
  static constexpr unsigned kWorkers = 3;
  static constexpr unsigned kWireSlots = 63;

  Workers() {
    for (unsigned i = 0; i < kWorkers; ++i) {
      workers_.emplace_back(settings_, port_.queue(i, kOurMac), LinkResponder(kOurMac, {}),
                            inboxes_);
    }
  }

  ~Workers() override {
    workers_.clear();
    inboxes_.clear();
    for (unsigned i = 0; i < kWorkers; ++i) take(i);
    EXPECT_EQ(port_.buffers_in_use(), 0) << "buffers were leaked";
  }

  void start(unsigned worker) {
    workers_[worker].start(
        [](const WorkerContext& context) { return std::make_unique<Echo>(context); });
  }

  void stream(size_t count) {
    workers_[0].run_task(
        [&](Worker& worker) { static_cast<Echo&>(*worker.service()).to_stream = count; });
  }

  void inject(unsigned worker, uint8_t owner, size_t count = 1) {
    const Buffer bytes = Frame{.payload = {0x40, owner, 0xff, 0}}.bytes();
    while (count-- > 0) ASSERT_TRUE(port_.inject(worker, bytes));
  }

  // The UDP payloads that a worker has sent since the last call.
  std::vector<Buffer> take(unsigned worker) {
    std::vector<Buffer> payloads;
    port_.take_sent(
        worker, [&](wire::Bytes frame) { payloads.push_back(wire::to_buffer(frame.subspan(42))); });
    return payloads;
  }

  Buffer next(unsigned worker) {
    std::vector<Buffer> payloads;
    eventually([&] { return !(payloads = take(worker)).empty(); });
    return payloads.size() == 1 ? payloads[0] : Buffer{};
  }

  double metric(const std::string& name) {
    Metrics metrics;
    for (const WorkerThread& worker : workers_) worker.report(metrics, false);
    return metrics.sums.at(name);
  }

  const Settings settings_{.workers = kWorkers, .listeners = listeners()};
  const quicedge::testing::RingPort port_{settings_, kWorkers, kWireSlots};
  std::vector<Inbox> inboxes_ = std::vector<Inbox>(kWorkers);
  std::deque<WorkerThread> workers_;
};

TEST_F(Workers, ADatagramReachesItsOwnerFromEveryQueue) {
  for (unsigned i = 0; i < kWorkers; ++i) start(i);
  for (uint8_t owner = 0; owner < kWorkers; ++owner) {
    for (unsigned landing = 0; landing < kWorkers; ++landing) {
      inject(landing, owner);
      EXPECT_EQ(next(owner), (Buffer{0x40, owner, owner}));
    }
  }
  EXPECT_TRUE(eventually([&] { return metric("steered_packets_total") == 6; }));
  EXPECT_EQ(metric("short_header"), 9);
  inject(0, kWorkers);
  EXPECT_TRUE(eventually([&] { return metric("unknown_connection") == 1; }));
}

TEST_F(Workers, AFullRingDropsAndCountsAndThenCarriesAgain) {
  start(0);
  inject(0, 1, 1500);
  ASSERT_TRUE(
      eventually([&] { return metric("steered_packets_total") + metric("ring_full") == 1500; }));
  const double held = metric("steered_packets_total");
  EXPECT_EQ(held, kInboxFrames - 1);

  start(1);
  double answered = 0;
  ASSERT_TRUE(eventually([&] {
    answered += take(1).size();
    return answered + metric("transmit_queue_full") == held;
  }));
  inject(0, 1);
  EXPECT_EQ(next(1), (Buffer{0x40, 1, 1}));
}

TEST_F(Workers, AFullTransmitQueueDropsAndCountsAndThenCarriesAgain) {
  start(0);
  inject(0, 0, 2000);
  ASSERT_TRUE(eventually([&] { return metric("transmit_queue_full") == 2000 - kWireSlots; }));
  EXPECT_EQ(take(0).size(), kWireSlots);
  inject(0, 0);
  EXPECT_EQ(next(0), (Buffer{0x40, 0, 0}));
}

TEST_F(Workers, ASlowDeviceHoldsTheSenderBackAndLosesNothing) {
  wire::DropCounters drops;
  wire::Tracer tracer;
  const Queue queue = port_.queue(0, kOurMac);
  Transmitter transmitter(queue, drops, tracer);
  WorkerChannel channel(inboxes_, 0);
  const OldProcessLinks none(0, 1);
  Echo echo({channel, transmitter, drops, tracer, none, kOurMac});
  echo.to_stream = 5000;
  size_t received = 0;
  for (base::Instant now{}; received < 5000; now += Transmitter::kStallTimeout / 2) {
    echo.stream();
    ASSERT_LT(echo.streamed, received + 400);
    transmitter.flush(now);
    for (const Buffer& payload : take(0)) ASSERT_EQ(load16(payload.data()), received++);
    ASSERT_EQ(drops[wire::Drop::transmit_queue_full], 0);
  }
}

TEST_F(Workers, WithNoBuffersSendingWaitsAndIsCountedAndThenGoesOn) {
  std::vector<rte_mbuf*> hoard;
  while (rte_mbuf* buffer = rte_pktmbuf_alloc(port_.buffers())) hoard.push_back(buffer);
  start(0);
  stream(1);
  EXPECT_TRUE(eventually([&] { return metric("no_buffer") > 0; }));
  EXPECT_TRUE(take(0).empty());
  rte_pktmbuf_free_bulk(hoard.data(), hoard.size());
  EXPECT_EQ(next(0), (Buffer{0, 0}));
}

TEST_F(Workers, WhatAServiceSendsAsItIsDestroyedGoesOut) {
  start(0);
  workers_[0].ask_to_stop();
  workers_[0].join();
  EXPECT_EQ(take(0).size(), 1);
}

TEST_F(Workers, TasksAndFactoriesRunOnTheWorkersThreadAndThrowToTheCaller) {
  start(0);
  std::thread::id where = std::this_thread::get_id();
  workers_[0].run_task([&](Worker&) { where = std::this_thread::get_id(); });
  EXPECT_NE(where, std::this_thread::get_id());
  EXPECT_THROW(workers_[0].run_task([](Worker&) { throw std::range_error("task"); }),
               std::range_error);
  EXPECT_THROW(
      workers_[1].start([](auto&) -> std::unique_ptr<Service> { throw std::range_error(""); }),
      std::range_error);
  const base::Instant before = workers_[0].heartbeat();
  EXPECT_TRUE(eventually([&] { return workers_[0].heartbeat() > before; }));
}

TEST(WorkerChannel, MessagesWaitWhileARingIsFullAndKeepTheirOrder) {
  std::vector<Inbox> inboxes(2);
  WorkerChannel sender(inboxes, 0);
  for (uint32_t i = 0; i < 10'000; ++i) sender.post(1, Message::of(7, i));
  EXPECT_GT(sender.backlog(), 0);
  EXPECT_LE(inboxes[1].size(), kInboxFrames / 2) << "the rest is kept for frames";
  uint32_t next = 0;
  for (Inbox::Item item{}; inboxes[1].take({&item, 1}) > 0; sender.flush()) {
    ASSERT_EQ(item.message.as<uint32_t>(), next++);
  }
  EXPECT_EQ(next, 10'000);
}

TEST(Doorbell, NoRingIsLostHoweverItRacesWithFallingAsleep) {
  constexpr int kRounds = 5000;
  std::array<Doorbell, 2> bells;
  std::atomic<int> ball{0};
  const auto play = [&](int side) {
    for (int mine = side; mine < kRounds; mine += 2) {
      // A lost ring sleeps past the time limit of the test.
      while (ball != mine) bells[side].sleep({}, 1h, [&] { return ball == mine; });
      ++ball;
      bells[1 - side].ring();
    }
  };
  std::thread other(play, 1);
  play(0);
  other.join();
  EXPECT_EQ(ball, kRounds);
}

TEST(WakeModeration, PausesOnlyWhileEventsComeFasterThan20000ASecond) {
  WakeModeration moderation;
  base::Instant now{std::chrono::seconds(1)};
  uint64_t events = 0;
  const auto pauses_in = [&](int count, int microseconds_apart) {
    int pauses = 0;
    for (; count > 0; --count, now += std::chrono::microseconds(microseconds_apart)) {
      pauses += moderation.should_pause(++events, now);
    }
    return pauses;
  };
  EXPECT_EQ(pauses_in(1000, 55), 0);
  EXPECT_EQ(pauses_in(15, 1), 0);
  EXPECT_GT(pauses_in(1000, 25), 950);
  EXPECT_LT(pauses_in(1000, 200), 10);
}

}  // namespace
}  // namespace quicedge::dataplane::test
