#pragma once

#include "base/memory_meter.h"
#include "engine/quic/mtu_guard.h"
#include "engine/quic/pacing_timer.h"
#include "engine/quic/server_tls.h"
#include "engine/quic/transport.h"
#include "engine/useless_budget.h"

namespace quicedge::engine {

// A server's connection while it is open: packets in, packets out, and streams for its Application.
class ServerTransport final : public Transport {
 public:
  class Owner : public Streams::Owner {
   public:
    virtual void add_id(const wire::ConnectionId& id) = 0;
    virtual void retire_id(const wire::ConnectionId& id) = 0;
    virtual void on_established() = 0;

   protected:
    ~Owner() = default;
  };

  // How the connection must end. Once an End is returned, only write_close() may be called.
  struct End {
    Ending cause;
    std::optional<ngtcp2_ccerr> close;  // none: send no CONNECTION_CLOSE

    bool is_by_peer() const { return cause == Ending::peer || cause == Ending::peer_tls_error; }
  };

  ServerTransport(Owner& owner, Context& context) : owner_(owner), context_(context) {}
  ~ServerTransport() override;

  // Replays the flight, which starts the handshake.
  std::optional<End> start(const negotiation::FirstFlight& flight, TlsContexts& contexts);
  std::optional<End> receive(const wire::Datagram& datagram);
  // Handles expired timers, and sends what pacing allows.
  std::optional<End> flush();
  base::Instant deadline() const;
  // Starts a graceful shutdown: the connection ends once its open streams have finished.
  void drain();

  // After a HelloRetryRequest, the costly part of the handshake is still to come.
  bool awaits_client_hello() const { return !application_; }
  const Account& account() const { return account_; }

  // During the handshake, for the callbacks of TLS.
  ServerTls& choices() const { return *choices_; }

  // In server_trace.cc.
  // Tells a trace that has just begun of this connection.
  void announce() const;
  // Counts, traces and logs the end.
  void report(const End& end) const;

  End shutdown() const;
  // For a connection that holds more than it may.
  End overload(Ending cause) const;
  // Returns the packet's size, or zero if nothing may be sent.
  size_t write_close(const ngtcp2_ccerr& close, wire::Path& path, wire::MutableBytes out);
  base::Duration probe_timeout() const { return base::Duration(ngtcp2_conn_get_pto(quic_.get())); }

 private:
  enum class Drain : uint8_t { no, wanted, announced, acknowledged, refusing };

  static ngtcp2_callbacks callbacks();
  template <typename Call>
  static int guard(void* user_data, Call call);

  bool create(const negotiation::FirstFlight& flight, TlsContexts& contexts);
  bool before_handshake() override;
  bool after_application_write_key() override;
  void on_handshake_complete();
  void offer_preferred_address(const wire::Path& path, ngtcp2_transport_params& parameters);
  wire::Endpoint client_on(const ngtcp2_path& path) const;
  void on_path_validated(const ngtcp2_path& path);
  void on_address_validated(const wire::Endpoint& client);
  void send_token(const wire::IpAddress& client);

  std::optional<End> send_packets();
  void maintain();
  void update_account();
  End end_for(int error);
  HandshakeFailure explain_failure(const End& end) const;
  void describe(base::JsonLine& line) const;
  void trace_path(const ngtcp2_path& path, bool validated) const;
  void start_qlog(ngtcp2_settings& settings, const negotiation::FirstFlight& flight);
  const base::Now& now() const { return context_.timers.now(); }

  Owner& owner_;
  Context& context_;
  // Copies: a long connection must not keep old certificates alive.
  TransportSettings limits_ = context_.settings->transport;
  uint64_t packets_per_key_ = context_.settings->tls.packets_per_key;

  base::MemoryMeter meter_{context_.blocks};
  ngtcp2_mem allocator_ = meter_.allocator<ngtcp2_mem>();
  Account account_{*context_.budget};
  Peer peer_;
  const negotiation::FirstFlight* flight_ = nullptr;  // during start()
  const wire::Path* arriving_ = nullptr;              // during receive()
  std::unique_ptr<ServerTls> choices_;                // during the handshake
  std::optional<ServerStreams> server_streams_;       // from the 1-RTT write key on

  base::Instant started_;
  UselessBudget budget_;
  MtuGuard mtu_guard_;
  PacingTimer pacing_timer_;
  struct Qlog {
    uint32_t number;
    wire::ConnectionId first_id;
  };
  std::unique_ptr<Qlog> qlog_;
  uint64_t packets_under_key_ = 0;
  bool fills_packets_ = false;
  bool keeping_alive_ = false;
  bool was_validated_ = false;
  bool was_proxied_ = false;
  bool may_move_ = false;  // to the preferred address
  bool prefix_is_full_ = false;
  Ending drain_cause_ = Ending::shutdown;
  Drain drain_ = Drain::no;
  base::Instant refuse_at_ = base::kNever;
};

}  // namespace quicedge::engine
