#pragma once

#include <boost/intrusive/list.hpp>

#include "engine/quic/connection_table.h"
#include "engine/quic/server_transport.h"
#include "engine/shedding.h"

namespace quicedge::engine {

// One connection's lifecycle: queued for its handshake, then open, then closing or draining (RFC
// 9000 §10.2), when it keeps only its IDs and its last packet.
class Connection final : private ServerTransport::Owner, public Sheddable {
  using Hook = boost::intrusive::list_member_hook<
      boost::intrusive::link_mode<boost::intrusive::auto_unlink>>;
  Hook turn_;
  Hook membership_;

  template <Hook Connection::* kHook>
  using List =
      boost::intrusive::list<Connection, boost::intrusive::member_hook<Connection, Hook, kHook>,
                             boost::intrusive::constant_time_size<false>>;

 public:
  using Queue = List<&Connection::turn_>;
  using All = List<&Connection::membership_>;

  // A connection adds itself to these lists and removes itself.
  struct Lists {
    All half_open;  // the oldest first
    All established;
    Queue ready;     // for service()
    Queue resuming;  // for resume()
  };

  Connection(Context& context, ConnectionTable& table, Lists& lists,
             std::unique_ptr<negotiation::FirstFlight> flight);
  ~Connection();

  // Valid only before start().
  const negotiation::FirstFlight& flight() const { return *flight_; }
  // The caller must call service() next.
  void start(TlsContexts& contexts);
  // Reads the datagrams that have come since a HelloRetryRequest. They wait for their turn as a
  // first flight does, since they cost as much. The caller must call service() next.
  void resume();
  void add_id(const wire::ConnectionId& id) override;
  void receive(const wire::Datagram& datagram);
  // Returns false when the connection is to be destroyed.
  bool service();
  void drain();
  void shut_down();
  void announce() const {
    if (transport_) transport_->announce();
  }
  // Ends the connection without sending anything, after which the caller destroys it. Returns false
  // if its handshake has not started yet.
  bool abandon();
  const Account* account() const override { return transport_ ? &transport_->account() : nullptr; }
  void shed(Ending cause) override;

 private:
  struct Closing {
    base::Instant until;
    wire::Path path;
    wire::Buffer packet;  // empty: draining
    uint64_t received = 0;
  };

  void wake() override;
  void retire_id(const wire::ConnectionId& id) override;
  void on_established() override;

  void hold(const wire::Datagram& datagram, negotiation::FirstFlight& flight);
  void await_turn(const wire::Datagram& datagram);
  void end_if(const std::optional<ServerTransport::End>& end);
  void linger(const ServerTransport::End& end);
  void send_close(const wire::Path& path, wire::Bytes packet);

  Context& context_;
  ConnectionTable& table_;
  Lists& lists_;
  ConnectionTable::FirstId first_id_;
  std::vector<wire::ConnectionId> ids_;
  base::Timer timer_;
  bool established_ = false;
  bool draining_ = false;

  // At most one of these is set. None is, if the connection ended with no closing or draining
  // state.
  std::unique_ptr<negotiation::FirstFlight> flight_;
  std::unique_ptr<ServerTransport> transport_;
  std::unique_ptr<Closing> closing_;
  std::unique_ptr<negotiation::FirstFlight> second_flight_;  // until resume()
};

}  // namespace quicedge::engine
