#include <gtest/gtest.h>

#include <random>

#include "base/timer.h"
#include "crypto/identities.h"
#include "http/h3/field_counter.h"
#include "http/h3/send_buffer.h"
#include "tests/support/certificate.h"
#include "tests/support/raw_client.h"

namespace quicedge::testing {
namespace {

using namespace std::chrono_literals;

TEST(SendBuffer, GivesEveryByteOnceAndKeepsItInPlaceUntilItIsAcknowledged) {
  std::mt19937 random(1);
  http::SendBuffer buffer;
  std::deque<Bytes> in_flight;
  uint8_t written = 0;
  uint8_t checked = 0;
  for (int round = 0; round < 3000; ++round) {
    Buffer data(random() % 3 == 0 ? random() % (random() % 8 == 0 ? 40'000 : 50) : 0);
    for (uint8_t& byte : data) byte = written++;
    buffer.append(data);
    if (const Bytes run = buffer.take(); !run.empty()) in_flight.push_back(run);
    while (!in_flight.empty() && random() % 3 != 0) {
      Bytes& run = in_flight.front();
      const size_t count = random() % 2 == 0 ? run.size() : random() % run.size();
      ASSERT_TRUE(
          std::ranges::all_of(run.first(count), [&](uint8_t byte) { return byte == checked++; }));
      run = run.subspan(count);
      if (run.empty()) in_flight.pop_front();
      buffer.acknowledge(count);
    }
    size_t taken = 0;
    for (const Bytes run : in_flight) taken += run.size();
    ASSERT_EQ(buffer.size(), taken + buffer.untaken());
  }
}

TEST(FieldCounter, CountsEveryKindOfLineHoweverTheStreamIsCut) {
  const Buffer section = hex("ff0381"
                             "c1"
                             "ff8001"
                             "5f1d026162"
                             "10"
                             "1f00"
                             "0700") +
                         prefixed_integer(0, 7, 300) + Buffer(300, 0xc1) +
                         prefixed_integer(0x20, 3, 7) + Buffer(7, 0xc1) + hex("00");
  const Buffer head = h3_frame(0x21, Buffer(70, 1)) + h3_frame(1, section);
  const Buffer stream = head + h3_frame(0, {}) + h3_frame(0, section) + headers_frame({{"a", "b"}});
  for (size_t step = 1; step <= stream.size(); ++step) {
    http::FieldCounter counter;
    bool stopped_after_head = false;
    for (size_t at = 0; at < stream.size();) {
      at += counter.feed(Bytes(stream).subspan(at, std::min(step, stream.size() - at)));
      stopped_after_head |= at == head.size() && counter.lines() == 7;
    }
    ASSERT_TRUE(stopped_after_head) << step;
    ASSERT_EQ(counter.lines(), 8U) << step;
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
