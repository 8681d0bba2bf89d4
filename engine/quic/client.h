#pragma once

#include <functional>
#include <memory>

#include "base/instant.h"
#include "crypto/tls_client.h"
#include "engine/settings.h"
#include "negotiation/client_rules.h"
#include "wire/datagram.h"

namespace quicedge::engine {

class Application;
class Streams;

// Which server certificates a client trusts.
class ServerTrust {
 public:
  // The system's authorities, or those of a PEM file. Throws std::invalid_argument.
  static ServerTrust authorities(const std::optional<std::string>& file);
  static ServerTrust anyone();
  // As a pool's settings say. The client resumes and replaces `latest`, which must outlive it.
  ServerTrust(const crypto::TlsClientContext& pool, crypto::TlsSession& latest)
      : pool_(&pool), session_(&latest) {}

  // Null on failure.
  SSL* new_client(const std::string& server_name, crypto::TlsUser& user) const;

 private:
  ServerTrust();
  SSL_CTX* context() const { return context_.get(); }

  std::shared_ptr<SSL_CTX> context_;
  const crypto::TlsClientContext* pool_ = nullptr;
  crypto::TlsSession* session_ = nullptr;
};

struct ClientSettings {
  wire::Path path;
  std::string server_name;  // a host name for SNI and the certificate, or an address for the latter
  std::vector<std::string> alpn;
  negotiation::ClientVersions versions;
  base::Duration timeout{};  // for the handshake
  // Called once the handshake is complete. The connection then stays open until the application is
  // drained. Without one, it closes as soon as the server has confirmed the handshake.
  std::function<std::unique_ptr<Application>(Streams&)> start_application;
  wire::Buffer token;  // from a NEW_TOKEN frame of an earlier connection
  size_t max_payload = wire::kMinInitialDatagram;  // above that, it probes the path's MTU

  // For the application.
  TransportSettings limits;
  bool all_stream_kinds = false;  // as in ApplicationProtocol
  // If set, PING frames keep the connection open, and it ends once the server is silent this long.
  std::optional<base::Duration> max_silence;
  std::function<void()> wake;  // called when write() has new work
};

// The result of one connection attempt.
struct ClientResult {
  enum class Outcome : uint8_t {
    complete,             // the server confirmed the handshake, or close() was called
    version_negotiation,  // see `offered`
    closed_by_server,
    refused,  // by this client
    timeout,
  };

  Outcome outcome{};
  std::string reason;      // may contain untrusted bytes from the server
  const char* cause = "";  // with `refused`: static text
  std::optional<uint64_t> error_code;
  bool is_tls_alert = false;
  bool out_of_memory = false;
  bool retried = false;
  std::optional<wire::Version> negotiated;
  std::optional<negotiation::VersionInformation> declared;
  std::string alpn;
  wire::VersionList offered;
};

// One connection in the client's role. It does no I/O and reads no clock.
class Client {
 public:
  // Throws std::runtime_error if the settings cannot make a ClientHello.
  Client(const ClientSettings& settings, const ServerTrust& trust, base::Instant now);
  ~Client();

  void receive(wire::Bytes datagram, base::Instant now);
  // Writes the next datagram and returns its size, or zero if there is none. Call it until it
  // returns zero after each receive(), after each use of the application, and at the deadline. Once
  // there is a result, the last datagram is the CONNECTION_CLOSE.
  size_t write(wire::MutableBytes out, base::Instant now);
  base::Instant deadline() const;
  // Ends the connection without an error. write() must follow.
  void close();
  bool uses(const crypto::TlsClientContext& tls) const;
  bool resumed_tls() const;
  const std::optional<ClientResult>& result() const;

 private:
  class Connection;
  std::unique_ptr<Connection> connection_;
};

}  // namespace quicedge::engine
