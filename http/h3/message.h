// From a HEADERS frame to a message's head or trailers, by the rules of RFC 9114 §4.2 and §4.3.
#pragma once

#include "http/exchange.h"

namespace quicedge::http::h3 {

// The payload of one HEADERS frame.
struct Section {
  wire::Bytes encoded;
  bool truncated = false;  // it was longer than the limit, and only its start was kept
};

enum class Verdict : uint8_t {
  valid,
  too_large,    // only the fields before the limit were read
  malformed,    // which costs the stream
  undecodable,  // which costs the connection
};

// One thread's reader of field sections.
class SectionReader {
 public:
  // `limit` counts as in RFC 9114 §4.2.2. The first two set `length` from any Content-Length.
  Verdict read_request(const Section& section, size_t limit, Request& request,
                       std::optional<uint64_t>& length);
  Verdict read_response(const Section& section, size_t limit, unsigned& status, Fields& fields,
                        std::optional<uint64_t>& length);
  Verdict read_trailers(const Section& section, size_t limit, Fields& trailers);

 private:
  // `take_pseudo` returns false for a pseudo-header that it does not allow.
  template <typename TakePseudo>
  Verdict read(const Section& section, size_t limit, Fields& fields,
               std::optional<uint64_t>* length, TakePseudo take_pseudo);

  std::string scratch_;
  Fields collected_;  // so that the result is allocated once, at its final size
};

}  // namespace quicedge::http::h3
