#pragma once

#include <deque>
#include <functional>
#include <unordered_map>

#include "app/inspect/finding.h"
#include "app/inspect/frame.h"

namespace quicedge::app {

// A worker gives its listener only packets of unknown connections. A capture has all packets, in
// both directions. So this groups them into connection attempts, passes each first flight to the
// listener, and reports each attempt once, in the order in which they started.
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
    bool opened = false;     // an Initial decrypted with keys from its own DCID
    bool decided = false;
    bool got_version_negotiation = false;  // so another version is a new attempt
  };
  struct Packet;

  Attempt* find(const std::string& key) const;
  bool record_reply(const Packet& packet);
  Attempt* match_supported_version(const Packet& packet);
  Attempt* match_unsupported_version(const Packet& packet);
  Attempt& begin(const Packet& packet);
  void evaluate(Attempt& attempt, const Packet& packet);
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
