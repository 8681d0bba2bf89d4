#pragma once

#include <deque>
#include <functional>
#include <unordered_map>

#include "app/inspect/finding.h"
#include "app/inspect/frame.h"

namespace quicedge::app {

// A worker gives its listener only what belongs to no connection. A capture holds everything, in
// both directions, so this sorts its datagrams into connection attempts, lets the listener judge
// those that make up a first flight, and reports each attempt once, in the order of their starts.
class Attempts {
 public:
  // Why routes would refuse a flight that the listener accepts.
  using Router =
      std::function<std::optional<negotiation::Refusal>(const negotiation::FirstFlight&)>;
  using Report = std::function<void(const Finding&)>;

  Attempts(negotiation::VersionSets versions, negotiation::AdmissionSettings bounds, Router router,
           Report report);

  negotiation::Listener& listener() { return listener_; }

  void add(const CapturedDatagram& datagram, base::Duration time);
  // Reports those that are still undecided.
  void finish();

 private:
  struct Attempt {
    std::unique_ptr<Finding> finding;  // until it is reported
    std::array<std::string, 3> keys;   // under which index_ finds it
    wire::Version version{};
    base::Instant start;
    size_t token_hash = 0;
    wire::Buffer server_id;  // the Source Connection ID of the answer
    bool opened = false;     // an Initial opened with the keys of its own destination
    bool decided = false;
    bool turned_away = false;  // by Version Negotiation, so that another version starts afresh
  };
  struct Packet;

  Attempt* find(const std::string& key) const;
  bool note_answer(const Packet& packet);
  Attempt* place_spoken(const Packet& packet);
  Attempt* place_foreign(const Packet& packet);
  Attempt& begin(const Packet& packet);
  void judge(Attempt& attempt, const Packet& packet);
  void flush(bool all);

  wire::DropCounters drops_;
  negotiation::Listener listener_;
  Router router_;
  Report report_;
  base::Instant now_;
  std::deque<Attempt> attempts_;
  size_t reported_ = 0;  // how many of them, from the front
  std::unordered_map<std::string, Attempt*> index_;
  wire::Buffer padded_;
  wire::Buffer scratch_ = wire::Buffer(UINT16_MAX);
};

}  // namespace quicedge::app
