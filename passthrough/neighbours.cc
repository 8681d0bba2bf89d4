#include "passthrough/neighbours.h"

#include "base/out_of_memory.h"
#include "dataplane/frame/discovery.h"

namespace quicedge::passthrough {
namespace {

using namespace std::chrono_literals;

constexpr base::Duration kFirstPause = 50ms;
constexpr base::Duration kLongestPause = 1s;
constexpr base::Duration kRefresh = 10s;
constexpr size_t kQuestionsAtOnce = 32;

}  // namespace

void Neighbours::configure(const std::vector<PassthroughSnapshot::Neighbour>& wanted) {
  for (auto& [address, entry] : entries_) entry.wanted = false;
  for (const auto& [address, ask_from] : wanted) {
    Entry& entry = entries_[address];
    // A server with direct return ignores a question from the listener's address, which is its own.
    if (!entry.wanted || !ask_from) entry.ask_from = ask_from;
    entry.wanted = true;
    entry.pause = {};
  }
  if (courier_.self() == 0 && !wanted.empty()) next_question_ = {};
  news_ = true;
}

void Neighbours::learn(Entry& entry, const wire::MacAddress& mac) {
  news_ |= !entry.mac;
  entry.mac = mac;
}

bool Neighbours::overhear(wire::Bytes frame, base::Instant now) {
  const auto sighting = entries_.empty() ? std::nullopt : dataplane::read_sighting(frame);
  const auto found = sighting ? entries_.find(sighting->address) : entries_.end();
  if (found == entries_.end()) return false;
  Entry& entry = found->second;
  const bool worth_telling = entry.mac != sighting->mac || now - entry.told >= kLongestPause;
  learn(entry, sighting->mac);
  if (worth_telling && courier_.backlog() == 0) {
    entry.told = now;
    for (unsigned worker = 0; worker < courier_.workers(); ++worker) {
      if (worker == courier_.self()) continue;
      base::had_memory_for([&] {
        courier_.post(worker, {Note::Kind::neighbour, sighting->mac, sighting->address});
      });
    }
  }
  return sighting->is_answer;
}

void Neighbours::ask(base::Instant now) {
  if (now < next_question_) return;
  next_question_ = base::kNever;
  size_t questions = 0;
  for (auto& [address, entry] : entries_) {
    if (!entry.wanted) continue;
    const auto due = [&known = entry] {
      return known.asked + (known.mac ? kRefresh : known.pause);
    };
    if (due() <= now && questions++ < kQuestionsAtOnce) {
      // Without memory, it is as a question that was lost.
      base::had_memory_for([&, &known = entry, &target = address] {
        send_frame_(dataplane::write_solicitation(own_mac_, known.ask_from, target));
      });
      entry.asked = now;
      entry.pause = std::clamp(2 * entry.pause, kFirstPause, kLongestPause);
    }
    next_question_ = std::min(next_question_, std::max(due(), now + 10ms));
  }
}

}  // namespace quicedge::passthrough
