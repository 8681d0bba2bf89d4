#include "passthrough/neighbours.h"

#include "base/out_of_memory.h"
#include "dataplane/frame/discovery.h"

namespace quicedge::passthrough {
namespace {

using namespace std::chrono_literals;

constexpr base::Duration kFirstPause = 50ms;
constexpr base::Duration kLongestPause = 1s;
constexpr base::Duration kRefresh = 10s;
constexpr size_t kRequestsAtOnce = 32;

}  // namespace

void Neighbours::configure(const std::vector<PassthroughSnapshot::Neighbour>& wanted) {
  for (auto& [address, entry] : entries_) entry.wanted = false;
  for (const auto& [address, ask_from] : wanted) {
    Entry& entry = entries_[address];
    // A server with direct return ignores a request from the listener's address, which is its own.
    if (!entry.wanted || !ask_from) entry.ask_from = ask_from;
    entry.wanted = true;
    entry.pause = {};
  }
  if (channel_.self() == 0 && !wanted.empty()) next_request_ = {};
  changed_ = true;
}

void Neighbours::learn(Entry& entry, const wire::MacAddress& mac) {
  changed_ |= !entry.mac;
  entry.mac = mac;
}

bool Neighbours::on_link_frame(wire::Bytes frame, base::Instant now) {
  const auto sighting = entries_.empty() ? std::nullopt : dataplane::read_sighting(frame);
  const auto found = sighting ? entries_.find(sighting->address) : entries_.end();
  if (found == entries_.end()) return false;
  Entry& entry = found->second;
  const bool worth_telling = entry.mac != sighting->mac || now - entry.told >= kLongestPause;
  learn(entry, sighting->mac);
  if (worth_telling && channel_.backlog() == 0) {
    entry.told = now;
    for (unsigned worker = 0; worker < channel_.workers(); ++worker) {
      if (worker == channel_.self()) continue;
      base::had_memory_for([&] {
        channel_.post(worker, dataplane::Message::of(
                                  kNeighbour, NeighbourMessage{sighting->address, sighting->mac}));
      });
    }
  }
  return sighting->is_answer;
}

void Neighbours::ask(base::Instant now) {
  if (now < next_request_) return;
  next_request_ = base::kNever;
  size_t requests = 0;
  for (auto& [address, entry] : entries_) {
    if (!entry.wanted) continue;
    const auto due = [&known = entry] {
      return known.asked + (known.mac ? kRefresh : known.pause);
    };
    if (due() <= now && requests++ < kRequestsAtOnce) {
      // If memory runs out, it counts as a lost request.
      base::had_memory_for([&, &known = entry, &target = address] {
        send_frame_(dataplane::write_solicitation(own_mac_, known.ask_from, target));
      });
      entry.asked = now;
      entry.pause = std::clamp(2 * entry.pause, kFirstPause, kLongestPause);
    }
    next_request_ = std::min(next_request_, std::max(due(), now + 10ms));
  }
}

}  // namespace quicedge::passthrough
