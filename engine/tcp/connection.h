#pragma once

#include <boost/intrusive/list.hpp>

#include "base/json_line.h"
#include "engine/shedding.h"
#include "engine/tcp/application.h"
#include "engine/tcp/stream.h"
#include "engine/useless_budget.h"

namespace quicedge::engine {

class TcpServer;
class TcpServerTls;

// A client's TCP connection, from its PROXY header and handshake until its last byte is delivered.
// It deletes itself.
class TcpConnection final : private base::Task, private TcpChannel, public Sheddable {
  boost::intrusive::list_member_hook<> hook_;

 public:
  using List = boost::intrusive::list<
      TcpConnection,
      boost::intrusive::member_hook<TcpConnection, decltype(hook_), &TcpConnection::hook_>>;

  TcpConnection(TcpServer& server, base::Descriptor socket,
                std::shared_ptr<const TcpPortSettings> port, const wire::Endpoint& client,
                bool proxied);
  ~TcpConnection();

  // It ends once its requests have.
  void drain(Ending cause);
  // Tells a trace that has just begun of this connection.
  void announce() const;
  const Account* account() const override { return account_ ? &*account_ : nullptr; }
  void shed(Ending cause) override;

 private:
  enum class Stage : uint8_t { proxy_header, admission, handshake, open, lingering, closed };
  enum class Closing : uint8_t { no, half, orderly, abrupt };

  void run() override;
  void read_proxy_header();
  void admit();
  void shake_hands();
  void open(std::string_view protocol);
  void serve();
  bool read();
  bool write();
  void check_limits();
  void linger();
  void close(Ending cause);
  void set_stage(Stage stage);
  List& list() const;
  void describe(base::JsonLine& line) const;
  void report();

  base::ByteQueue& output() override { return output_; }
  void wake() override;
  void finish(Ending cause) override { begin_closing(Closing::orderly, cause); }
  void abort(Ending cause) override { begin_closing(Closing::abrupt, cause); }
  void end_output() override { closing_ = std::max(closing_, Closing::half); }
  void begin_closing(Closing how, Ending cause);
  void count_frames(uint64_t frames, uint64_t progress) override;
  void count_request() override { ++requests_; }
  const Peer& peer() const override { return peer_; }
  const TcpPortSettings& port() const override { return *port_; }
  const TransportSettings& limits() const override { return limits_; }
  const Settings& latest_settings() const override;
  Account& own_account() override { return *account_; }
  base::Instant now() const override;

  TcpServer& server_;
  const std::shared_ptr<const TcpPortSettings> port_;
  const TransportSettings limits_;
  Peer peer_;
  std::optional<Account> account_;
  std::unique_ptr<TcpServerTls> handshake_;  // outlives the socket's TLS
  TcpStream socket_;
  base::ByteQueue output_;
  std::unique_ptr<TcpApplication> application_;
  base::Timer timer_;
  UselessBudget useless_;
  const base::Instant started_;
  base::Instant output_moved_;  // or was last empty
  std::string_view protocol_;   // static text
  uint64_t requests_ = 0, bytes_received_ = 0, bytes_sent_ = 0;
  std::optional<Ending> cause_, drain_cause_;
  Stage stage_;
  Closing closing_ = Closing::no;
  bool passed_through_ = false;
  bool input_ended_ = false, output_ended_ = false;
  bool running_ = false;
};

}  // namespace quicedge::engine
