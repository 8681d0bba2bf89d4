// The interface between a client's TCP connection and the protocol on it.
#pragma once

#include <memory>

#include "base/byte_queue.h"
#include "engine/peer.h"
#include "engine/settings.h"
#include "engine/stats.h"

namespace quicedge::engine {

// One connection, as its TcpApplication sees it. No call here calls back into that.
class TcpChannel {
 public:
  // What is to be sent. After adding to it from outside the connection's own calls, call wake().
  virtual base::ByteQueue& output() = 0;
  // Schedules maintain().
  virtual void wake() = 0;
  // Sends what is in output(), and then closes in an orderly way. The first cause is kept.
  virtual void finish(Ending cause) = 0;
  // The same with a reset, so that the client cannot take a part for the whole.
  virtual void abort(Ending cause) = 0;
  // Sends FIN after what is in output(), and goes on reading.
  virtual void end_output() = 0;
  // Counts frames against max_useless_packets, less the useful bytes moved since the last call.
  virtual void count_frames(uint64_t frames, uint64_t progress) = 0;
  // For max_requests.
  virtual void count_request() = 0;

  virtual const Peer& peer() const = 0;
  virtual const TcpPortSettings& port() const = 0;
  virtual const TransportSettings& limits() const = 0;
  virtual const Settings& latest_settings() const = 0;
  virtual Account& own_account() = 0;
  virtual base::Instant now() const = 0;

 protected:
  ~TcpChannel() = default;
};

// Any call may throw std::bad_alloc, which closes the connection.
class TcpApplication {
 public:
  virtual ~TcpApplication() = default;

  // Nothing is read while this is false.
  virtual bool wants_input() const = 0;
  // The view lasts for the call.
  virtual void on_data(std::string_view data) = 0;
  virtual void on_end_of_input() = 0;
  // Before each write, after wake(), and at deadline().
  virtual void maintain() = 0;
  virtual base::Instant deadline() const = 0;
  // The connection is to end once its requests have.
  virtual void shut_down(Ending cause) = 0;
  // Apart from output().
  virtual Holdings holdings() = 0;
};

// Chooses a connection's protocol. There is one for each worker.
class TcpProtocols {
 public:
  // Whether pass_through() could return anything.
  virtual bool passes_any_through() const = 0;
  // For a ClientHello, whose name the peer has. If not null, the application gets the client's
  // bytes from the first, and TLS is not ours to answer.
  virtual std::unique_ptr<TcpApplication> pass_through(TcpChannel& channel,
                                                       std::vector<std::string_view> alpn) = 0;
  // After the handshake, if there is one. `alpn` may be empty.
  virtual std::unique_ptr<TcpApplication> serve(TcpChannel& channel, std::string_view alpn) = 0;
  // How long a client may take nothing of what is sent.
  virtual base::Duration send_timeout() const = 0;

 protected:
  ~TcpProtocols() = default;
};

}  // namespace quicedge::engine
