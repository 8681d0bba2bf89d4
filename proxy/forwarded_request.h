#pragma once

#include <boost/container/small_vector.hpp>

#include "balancer/route.h"
#include "http/client.h"

namespace quicedge::proxy {

using FieldViews = boost::container::small_vector<http::Field, 32>;

// A client's request as its backend gets it: without the headers that a client may not pass on, and
// with the proxy's own and the route's. It refers to its arguments.
class ForwardedRequest {
 public:
  // `request` has passed http::validate_request().
  ForwardedRequest(const http::Request& request, std::string_view target,
                   const balancer::HeaderEdits& edits);
  ForwardedRequest(const ForwardedRequest&) = delete;
  ForwardedRequest& operator=(const ForwardedRequest&) = delete;

  const http::RequestHead& head() const { return head_; }

 private:
  void add_client_fields(const http::Request& request, const balancer::HeaderEdits& edits);
  void add_own_fields(const http::Request& request, const balancer::HeaderEdits& edits);

  http::RequestHead head_;
  FieldViews fields_;
  // The values that are made here.
  std::string cookies_, max_forwards_, client_, forwarded_, certificate_;
  boost::container::small_vector<std::string, 4> formatted_;
};

// Those of a request's trailers that may be forwarded. Null if one is malformed.
std::optional<FieldViews> forwarded_trailers(const http::Fields& trailers,
                                             const balancer::HeaderEdits& edits);

}  // namespace quicedge::proxy
