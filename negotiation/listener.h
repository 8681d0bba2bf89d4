#pragma once

#include <functional>

#include "crypto/ech.h"
#include "negotiation/admission.h"
#include "negotiation/flight_table.h"

namespace quicedge::negotiation {

struct Verdict {
  enum class Decision : uint8_t { incomplete, accept, version_negotiation, retry, close, drop };

  Decision decision = Decision::incomplete;
  std::string_view reason;       // a literal
  wire::TransportError error{};  // of a close
  size_t reply_size = 0;         // of the packet that was written in reply
  // The flight that this datagram ended. Always set with accept, and otherwise if any of its
  // packets had been decrypted.
  std::unique_ptr<FirstFlight> flight;
};

// Takes the long-header datagrams that belong to no connection, and returns complete first flights
// with their version negotiated. It counts the datagrams that it drops.
class Listener {
 public:
  // Without `admission`, as when inspecting a capture, it validates no token and sends no Retry
  // packet.
  Listener(VersionSets versions, AdmissionSettings bounds, wire::DropCounters& drops,
           Admission* admission = nullptr);

  void configure(VersionSets versions, AdmissionSettings bounds);
  // Needed only if some route uses passthrough. The router is called once per complete flight.
  // Unless every backend accepts our Retry tokens, a flight must be decrypted and routed before a
  // Retry packet can be sent.
  using Router = std::function<FlightRoute(const ClientHello&)>;
  void set_router(Router router, bool all_accept_retry) {
    router_ = std::move(router);
    route_before_retry_ = !all_accept_retry;
  }

  // With keys, a flight is negotiated and routed by its inner ClientHello.
  void set_ech_keys(std::shared_ptr<const crypto::EchKeys> keys);

  // `reply` has room for 1,200 bytes if the datagram has that many, and may be the datagram itself.
  Verdict receive(const wire::Datagram& datagram, wire::MutableBytes reply, const base::Now& now);
  // Closes a flight that receive() accepted, for a reason found later.
  Verdict refuse(std::unique_ptr<FirstFlight> flight, const Refusal& refusal,
                 wire::MutableBytes reply);
  // How much of the datagram receive() would read now: only the header, if that gets a Retry
  // packet.
  size_t bytes_needed(wire::Bytes datagram) const;
  // Whether a stateless reply may be sent on this path. If not, the datagram is counted as dropped.
  bool may_answer(const wire::Path& path) { return !shuts_out(path); }

  void expire(base::Instant now);
  base::Instant next_deadline() const { return flights_.next_expiry(bounds_); }
  const FlightTable& flights() const { return flights_; }

  void report(base::MetricSink& sink) const;

 private:
  // Counts the drop that it returns.
  std::optional<wire::Drop> shuts_out(const wire::Path& path);
  Verdict receive_initial(const wire::Datagram& datagram, const wire::LongPacket& packet,
                          wire::MutableBytes reply, const base::Now& now);
  Verdict receive_early_data(const wire::Datagram& datagram, const wire::LongPacket& packet,
                             base::Instant now);
  Verdict add_datagram(std::unique_ptr<FirstFlight> flight, const wire::Datagram& datagram,
                       wire::MutableBytes reply, const base::Now& now,
                       crypto::OpenedInitial decrypted);
  bool may_acknowledge(const FirstFlight& flight) const;
  Verdict acknowledge(std::unique_ptr<FirstFlight> flight, uint64_t number,
                      wire::MutableBytes reply);
  Verdict prompt_restart(std::unique_ptr<FirstFlight> flight, wire::MutableBytes reply);
  std::optional<Refusal> read_inner_hello(FirstFlight& flight, std::optional<Refusal> of_outer,
                                          base::Instant now);
  Verdict put_off(std::unique_ptr<FirstFlight> flight, wire::MutableBytes reply,
                  base::WallTime now);
  Verdict decide(std::unique_ptr<FirstFlight> flight, wire::MutableBytes reply,
                 const base::Now& now);

  std::unique_ptr<FirstFlight> take_flight(const wire::Path& path, const wire::LongPacket& packet);
  std::optional<crypto::OpenedInitial> decrypt(FirstFlight& flight, const wire::LongPacket& packet);
  bool needs_validation(const AddressProof& proof) const;
  bool retries_unread(const wire::LongPacket& initial, const AddressProof& proof) const;

  Verdict hold(std::unique_ptr<FirstFlight> flight);
  Verdict drop(wire::Drop reason, size_t datagrams = 1);
  Verdict close(const Attempt& attempt, const Refusal& refusal, wire::MutableBytes reply,
                const std::optional<wire::ConnectionId>& server_id = {});
  Verdict retry(const Attempt& attempt, const wire::Endpoint& client, base::WallTime now,
                wire::MutableBytes reply);
  Verdict negotiate(const wire::Invariants& trigger, std::string_view reason,
                    wire::MutableBytes reply);

  VersionSets versions_;
  AdmissionSettings bounds_;
  wire::DropCounters& drops_;
  Admission* admission_;
  Router router_;
  bool route_before_retry_ = false;
  std::optional<crypto::EchDecrypter> ech_;
  FlightTable flights_;
  crypto::RandomPool random_;
  wire::Buffer scratch_;  // a decrypted packet

  struct {
    base::Counter version_negotiations, closes, flights, flight_bytes;
  } counters_;
};

}  // namespace quicedge::negotiation
