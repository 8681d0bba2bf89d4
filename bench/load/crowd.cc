#include "bench/load/crowd.h"

#include <map>
#include <random>
#include <utility>

#include "base/timer.h"

namespace quicedge::bench {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

constexpr base::Duration kPatience = 5s;  // how long to wait for a silent server
constexpr base::Duration kQuiet = 100ms;  // longer than a server delays anything

class Crowd {
 public:
  Crowd(const CrowdSettings& settings, const Route& route, FramePort& port)
      : settings_(settings), route_(route), port_(port) {}

  CrowdResult run(base::Duration duration) {
    steady_requests_.count = UINT64_MAX;
    steady_requests_.interval = 2ms;
    for (uint64_t i = 0; i < settings_.steady; ++i) add_client(/*steady=*/true);
    const base::Instant start = tick() + (settings_.steady > 0 ? kHeadStart : 0ms);
    for (base::Instant now = tick(); now < start + duration + kPatience; now = tick()) {
      ending_ = now >= start + duration;
      const bool more = !ending_ && result_.started < settings_.connections;
      if (!more && clients_.empty()) break;

      const bool received = receive();
      timers_.run_due();
      base::Instant next_start = more && working_ < parallel() ? start : base::kNever;
      if (next_start == start && settings_.rate != 0) {
        next_start += base::Duration(1s) * result_.started / settings_.rate;
      }
      if (next_start <= now) add_client(/*steady=*/false);
      flush();
      if (received || settings_.spin) continue;
      port_.wait(std::min({timers_.next_deadline(), next_start, now + 10ms}));
    }
    result_.elapsed = now() - start;
    std::ranges::sort(result_.handshakes);
    std::ranges::sort(result_.steady.times);
    return std::move(result_);
  }

 private:
  struct Client {
    Client(Crowd& crowd, const wire::Endpoint& from, const wire::Endpoint& to, bool steady)
        : source(from),
          target(to),
          began(crowd.now()),
          heard(began),
          session({from, to}, crowd.trust_,
                  steady ? crowd.steady_requests_ : crowd.settings_.requests,
                  steady ? crowd.result_.steady : crowd.result_.responses, began,
                  crowd.settings_.use_token ? crowd.result_.steady.token : wire::Buffer()),
          timer(crowd.timers_, [&crowd, this] { crowd.serve(*this); }),
          is_steady(steady),
          working(!steady) {}

    wire::Endpoint source, target;
    base::Instant began;
    base::Instant heard;
    Session session;
    base::Timer timer;
    const bool is_steady;
    bool working;
  };

  base::Instant now() const { return timers_.now().steady; }
  base::Instant tick() {
    timers_.set_now({.steady = Clock::now()});
    return now();
  }

  // The first connection gets the ticket for the others.
  uint64_t parallel() const {
    return settings_.requests.resume && !result_.responses.ticket ? 1 : settings_.parallel;
  }

  void add_client(bool steady) {
    const wire::Endpoint source = route_.sources.endpoint(next_source_++);
    result_.started += steady ? 0 : 1;
    tick();
    const auto [place, added] = clients_.try_emplace(
        source, *this, source,
        result_.started % 2 == 0 ? settings_.second_target.value_or(route_.target) : route_.target,
        steady);
    if (!added) throw std::runtime_error("too few sources for so many connections");
    working_ += steady ? 0 : 1;
    serve(place->second);
  }

  bool receive() {
    const auto frames = port_.receive();
    for (const wire::Bytes frame : frames) {
      const auto datagram = read_datagram(frame);
      if (!datagram) continue;
      const auto found = clients_.find(datagram->path.local);
      if (found == clients_.end() || datagram->path.remote != found->second.target) continue;
      Client& client = found->second;
      const bool was_confirmed = client.session.confirmed();
      client.session.receive(datagram->payload, now());
      if (client.session.confirmed() && !was_confirmed && !client.is_steady) {
        result_.handshakes.push_back(Clock::now() - client.began);
      }
      client.heard = now();
      client.timer.set(now());  // it writes once, after the whole batch
    }
    return !frames.empty();
  }

  void serve(Client& client) {
    Session& session = client.session;
    if (ending_) session.ask_no_more();
    const bool closing =
        (session.finished() && !settings_.leave_open) || (ending_ && settings_.abandon);
    while (!closing && send(client, session.write(space(), now()))) {
    }
    if (client.working && session.finished()) {
      ++result_.finished;
      result_.slowest = std::max(result_.slowest, now() - client.began);
      result_.first_try += session.resent() ? 0 : 1;
      result_.retried += session.retried() ? 1 : 0;
      result_.resumed += session.resumed() ? 1 : 0;
      client.working = false;
      --working_;
    }

    const base::Instant end =
        client.heard + (client.working || client.is_steady ? kPatience : kQuiet);
    if (closing || session.failed()) {
      send(client, session.write_close(space(), now()));
    } else if (now() < end) {
      return client.timer.set(std::min(session.deadline(), end));
    }
    if (client.is_steady && !session.finished()) ++result_.steady.wrong;
    result_.body_bytes += session.body_bytes();
    result_.second_body_bytes += client.target != route_.target ? session.body_bytes() : 0;
    working_ -= client.working ? 1 : 0;
    clients_.erase(wire::Endpoint(client.source));
  }

  wire::MutableBytes space() { return std::span(buffers_[queued_]).subspan(route_.header_size()); }

  bool send(const Client& client, size_t size) {
    if (size == 0) return false;
    const auto frame = std::span(buffers_[queued_]).first(route_.header_size() + size);
    route_.write_headers(frame, client.source, client.target);
    frames_[queued_++] = frame;
    if (queued_ == kBatch) flush();
    return true;
  }

  // Frames that the port has no room for are dropped, as on any link.
  void flush() {
    if (queued_ > 0) port_.send(std::span(frames_).first(std::exchange(queued_, 0)));
  }

  const CrowdSettings& settings_;
  const Route& route_;
  FramePort& port_;
  // A server may still hold the connections of an earlier run.
  uint64_t next_source_ = std::random_device{}();
  const engine::ServerTrust trust_ = engine::ServerTrust::anyone();
  Requests steady_requests_ = settings_.requests;
  CrowdResult result_;
  base::TimerQueue timers_;
  std::map<wire::Endpoint, Client> clients_;
  uint64_t working_ = 0;
  bool ending_ = false;
  std::array<std::array<uint8_t, kLongestFrame>, kBatch> buffers_{};
  std::array<wire::Bytes, kBatch> frames_;
  size_t queued_ = 0;
};

}  // namespace

void CrowdResult::merge(const CrowdResult& part) {
  elapsed = std::max(elapsed, part.elapsed);
  slowest = std::max(slowest, part.slowest);
  for (const auto count : {&CrowdResult::started, &CrowdResult::finished, &CrowdResult::first_try,
                           &CrowdResult::retried, &CrowdResult::resumed, &CrowdResult::body_bytes,
                           &CrowdResult::second_body_bytes}) {
    this->*count += part.*count;
  }
  const auto merge_sorted = [](auto& all, const auto& more) {
    std::ranges::inplace_merge(all, all.insert(all.end(), more.begin(), more.end()));
  };
  for (const auto kind : {&CrowdResult::responses, &CrowdResult::steady}) {
    (this->*kind).right += (part.*kind).right;
    (this->*kind).wrong += (part.*kind).wrong;
  }
  merge_sorted(steady.times, part.steady.times);
  merge_sorted(handshakes, part.handshakes);
}

CrowdSettings CrowdSettings::share(unsigned number, unsigned shares) const {
  CrowdSettings part = *this;
  part.connections = (connections + number) / shares;
  part.parallel = std::max<uint64_t>(1, (parallel + number) / shares);
  part.rate = rate == 0 ? 0 : std::max<uint64_t>(1, (rate + number) / shares);
  part.steady = (steady + number) / shares;
  return part;
}

CrowdResult run(const CrowdSettings& settings, const Route& route, FramePort& port,
                base::Duration duration) {
  return Crowd(settings, route, port).run(duration);
}

}  // namespace quicedge::bench
