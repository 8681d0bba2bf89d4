#pragma once

#include <map>
#include <utility>

#include "dataplane/dataplane.h"
#include "passthrough/messages.h"
#include "passthrough/snapshot.h"

namespace quicedge::passthrough {

// One worker's copy of the MAC addresses of servers and gateways. The first worker asks, ahead of
// any traffic; whichever hears an answer tells the rest. An address stays until another is heard.
class Neighbours {
 public:
  using Mac = std::optional<wire::MacAddress>;

  Neighbours(const dataplane::WorkerContext& worker, Courier& courier)
      : own_mac_(worker.mac), send_frame_(worker.send_frame), courier_(courier) {}

  void configure(const std::vector<PassthroughSnapshot::Neighbour>& wanted);
  // The reference stays good, and follows what is heard.
  const Mac& mac_of(const wire::IpAddress& address) { return entries_[address].mac; }

  // Says whether the frame was an answer that we wanted.
  bool overhear(wire::Bytes frame, base::Instant now);
  void read(const Note& note) { learn(entries_[note.address], note.mac); }
  // Whether any neighbour was heard for the first time since the last call.
  bool take_news() { return std::exchange(news_, false); }

  void ask(base::Instant now);
  base::Instant next_deadline() const { return next_question_; }

 private:
  struct Entry {
    Mac mac;
    bool wanted = false;
    std::optional<wire::IpAddress> ask_from;
    base::Instant asked, told;
    base::Duration pause{};
  };

  void learn(Entry& entry, const wire::MacAddress& mac);

  const wire::MacAddress own_mac_;
  const std::function<void(wire::Bytes)> send_frame_;
  Courier& courier_;
  std::map<wire::IpAddress, Entry> entries_;
  base::Instant next_question_ = base::kNever;
  bool news_ = false;
};

}  // namespace quicedge::passthrough
