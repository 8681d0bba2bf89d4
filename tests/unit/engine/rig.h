// An engine and one client, joined in memory, on a clock that jumps to the next deadline.
#pragma once

#include <gtest/gtest.h>

#include "engine/quic/engine.h"
#include "http/h3/server.h"
#include "negotiation/listener.h"
#include "tests/support/certificate.h"
#include "tests/support/raw_client.h"

namespace quicedge::testing {

using namespace std::chrono_literals;

// One request, as the handler sees it. The test plays the backend.
struct Call {
  http::Request request;
  http::Downstream* downstream;  // null once the Exchange is destroyed
  Buffer body;
  bool ended = false;
  std::function<void()> on_room = [] {};
};

class Rig : wire::DatagramSink, http::RequestHandler {
 public:
  explicit Rig(const engine::TransportSettings& limits = {},
               const ngtcp2_transport_params& client_parameters = RawClient::usual_parameters())
      : context{timers, *this, drops, tracer, ids_, admission_, http3, settings(limits)},
        client({path_from().remote, path_from().local}, now.steady, client_parameters) {}

  void connect() {
    ASSERT_TRUE(
        run_until([&] { return context.stats.half_open.value() == 0 && client.connected(); }));
    control = client.send(hex("000400"), false, false);
    run_for(100ms);
  }

  void to_server(Buffer datagram) {
    timers.set_now(now);
    wire::Datagram arrival{{client.path().remote, client.path().local}, {}, datagram};
    arrival.path.remote.port += nat_shift;
    const auto header = wire::read_invariants(datagram);
    const Bytes dcid =
        header ? header->dcid : Bytes(datagram).subspan(1, crypto::IdIssuer::kIdSize);
    if (engine.deliver(arrival, dcid) || !header) return;
    if (auto flight = listener_.receive(arrival, datagram, now).flight)
      engine.accept(std::move(flight));
  }

  void poll() {
    timers.set_now(now);
    timers.run_due();
    engine.poll(4);
  }

  // One round trip of a millisecond; or, with nothing to send, a jump that stops at `limit`.
  void step(base::Instant limit = base::kNever) {
    bool moved = !outbox.empty();
    for (const Buffer& datagram : std::exchange(outbox, {})) {
      client.receive(datagram, now.steady);
      seen(datagram);
    }
    for (Buffer datagram; !(datagram = client.write(now.steady)).empty(); moved = true) {
      if (passes(datagram)) to_server(datagram);
    }
    poll();
    const bool idle = !moved && outbox.empty() && !engine.busy();
    const base::Instant next = std::min({timers.next_deadline(), client.deadline(), limit});
    now.steady = std::max(now.steady + 1ms, idle ? next : now.steady);
  }

  bool run_until(const std::function<bool()>& done, base::Duration patience = 20s) {
    for (const base::Instant limit = now.steady + patience; !done() && now.steady < limit;)
      step(limit);
    return done();
  }
  void run_for(base::Duration time) {
    run_until([] { return false; }, time);
  }

  Call& next_call() {
    const size_t before = calls.size();
    EXPECT_TRUE(run_until([&] { return calls.size() > before; }));
    return calls.at(before);
  }

  uint64_t endings(engine::Ending cause) const {
    return context.stats.endings[static_cast<size_t>(cause)].value();
  }

  base::Now now{base::Instant{1000s}, std::chrono::system_clock::now()};
  std::function<bool(const Buffer&)> passes = [](const Buffer&) { return true; };
  std::function<void(const Buffer&)> seen = [](const Buffer&) {};
  Buffer space = Buffer(1452);  // for the server's next datagram
  std::vector<Buffer> outbox;
  std::deque<Call> calls;
  int64_t control = -1;
  uint16_t nat_shift = 0;  // added to the client's port
  base::TimerQueue timers;
  wire::DropCounters drops;
  wire::Tracer tracer;

 private:
  struct Recorder : http::Exchange {
    explicit Recorder(Call& recorded) : call(recorded) {}
    ~Recorder() override { call.downstream = nullptr; }
    void on_body(Bytes data) override {
      call.body.insert(call.body.end(), data.begin(), data.end());
    }
    void on_end(const http::Fields& /*trailers*/) override { call.ended = true; }
    void on_send_room() override { call.on_room(); }
    Call& call;
  };

  std::shared_ptr<engine::Settings> settings(const engine::TransportSettings& limits) const {
    static const auto certificate = make_certificate();
    auto made = std::make_shared<engine::Settings>(
        engine::Settings{.transport = limits, .secrets = secrets_});
    made->tls.identities.add("*", certificate, nullptr);
    return made;
  }

  std::unique_ptr<http::Exchange> start(http::Request&& head,
                                        http::Downstream& downstream) override {
    return std::make_unique<Recorder>(calls.emplace_back(Call{std::move(head), &downstream}));
  }
  wire::MutableBytes reserve() override { return space; }
  void send(const wire::Path& /*path*/, wire::Ecn /*ecn*/, size_t size) override {
    outbox.emplace_back(space.begin(), space.begin() + size);
  }
  size_t max_payload(const wire::IpAddress& /*peer*/) const override { return space.size(); }

  crypto::ClusterSecrets secrets_{crypto::ClusterSecret::random()};
  crypto::IdIssuer ids_{secrets_, {1, 0}};
  negotiation::Admission admission_{{}, secrets_, ids_};
  negotiation::Listener listener_{{}, {}, drops, &admission_};

 public:
  http::Http3Server http3{*this, {}};
  engine::Context context;
  engine::Engine engine{context};
  RawClient client;
};

}  // namespace quicedge::testing
