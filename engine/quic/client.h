#pragma once

#include <functional>
#include <memory>

#include "base/instant.h"
#include "negotiation/client_rules.h"
#include "wire/datagram.h"

struct ssl_ctx_st;

namespace quicedge::engine {

class Application;
class Streams;

// Which server certificates a client trusts.
class ServerTrust {
 public:
  // The system's authorities, or those of a PEM file. Throws std::invalid_argument.
  static ServerTrust authorities(const std::optional<std::string>& file);
  static ServerTrust anyone();

  ssl_ctx_st* context() const { return context_.get(); }

 private:
  ServerTrust();

  std::shared_ptr<ssl_ctx_st> context_;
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
};

// The result of one connection attempt.
struct ClientResult {
  enum class Outcome : uint8_t {
    complete,             // the server confirmed the handshake
    version_negotiation,  // see `offered`
    closed_by_server,
    refused,  // by this client
    timeout,
  };

  Outcome outcome{};
  std::string reason;  // may contain untrusted bytes from the server
  std::optional<uint64_t> error_code;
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
  const std::optional<ClientResult>& result() const;

 private:
  class Connection;
  std::unique_ptr<Connection> connection_;
};

}  // namespace quicedge::engine
