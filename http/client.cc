#include "http/client.h"

namespace quicedge::http {

using engine::TcpStream;

TcpStream::Status ClientContext::establish(TcpStream& stream) {
  if (stream.established()) return TcpStream::Status::ok;
  const TcpStream::Status status = stream.establish();
  if (status == TcpStream::Status::ok && !stream.uses(nullptr)) {
    (stream.resumed_tls() ? resumed_handshakes : full_handshakes).add();
  }
  return status;
}

ClientFailure::Kind ClientFailure::kind_of(TcpStream::Error error) {
  switch (error) {
    case TcpStream::Error::no_resources: return Kind::no_resources;
    case TcpStream::Error::connect_failed: return Kind::connect_failed;
    case TcpStream::Error::tls_failed: return Kind::tls_failed;
    case TcpStream::Error::closed: break;
  }
  return Kind::closed;
}

}  // namespace quicedge::http
