#pragma once

#include <boost/unordered/unordered_flat_map.hpp>
#include <list>
#include <memory>

#include <utility>
#include "crypto/random.h"
#include "negotiation/first_flight.h"
#include "wire/drop.h"

namespace quicedge::negotiation {

// Incomplete first flights, with limits on their count, total bytes and age.
class FlightTable {
 public:
  // The maximum number of flights with the same addresses and Source Connection ID, which differ
  // only in their Destination Connection ID.
  static constexpr size_t kMaxSiblings = 8;

  explicit FlightTable(wire::DropCounters& drops) : drops_(drops) {}

  // Removes and returns the flight that `packet` may belong to and that `matches`, if any.
  template <class Predicate>
  std::unique_ptr<FirstFlight> take(const wire::Path& path, const wire::LongPacket& packet,
                                    Predicate matches) {
    if (index_.empty()) return nullptr;
    const auto siblings = index_.find(key(path, packet.scid));
    if (siblings == index_.end()) return nullptr;
    for (const Queue::iterator entry : siblings->second) {
      FirstFlight& flight = *entry->flight;
      if (flight.original == packet.spec && flight.path.remote == path.remote && matches(flight)) {
        return remove(entry);
      }
    }
    return nullptr;
  }

  // Makes room by evicting the flights that have waited longest, those without a token first.
  void put(std::unique_ptr<FirstFlight> flight, const AdmissionSettings& bounds);
  void expire(base::Instant now, const AdmissionSettings& bounds);
  base::Instant next_expiry(const AdmissionSettings& bounds) const;

  size_t size() const { return unvalidated_.size() + validated_.size(); }
  size_t bytes() const { return bytes_; }
  void for_each(auto visit) const {
    for (const Queue* queue : {&validated_, &unvalidated_}) {
      for (const Entry& entry : *queue) visit(std::as_const(*entry.flight));
    }
  }

 private:
  struct Entry {
    std::unique_ptr<FirstFlight> flight;
    uint64_t key;
    size_t bytes;
    bool validated;
  };
  using Queue = std::list<Entry>;  // by the time of the last datagram

  uint64_t key(const wire::Path& path, wire::Bytes scid) const;
  std::unique_ptr<FirstFlight> remove(Queue::iterator entry);
  void evict(Queue::iterator entry, wire::Drop reason);

  wire::DropCounters& drops_;
  crypto::KeyedHash hash_;
  Queue unvalidated_;
  Queue validated_;
  boost::unordered_flat_map<uint64_t, std::vector<Queue::iterator>> index_;
  size_t bytes_ = 0;
};

}  // namespace quicedge::negotiation
