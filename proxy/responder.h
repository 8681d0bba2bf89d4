#pragma once

#include "balancer/route.h"
#include "proxy/context.h"

namespace quicedge::proxy {

// The answer to one request: applies its route's edits, and at the end counts and logs it once.
class Responder {
 public:
  // `route` may be null. It and `request` must outlive this.
  Responder(ProxyContext& context, const http::Request& request, http::Downstream& downstream,
            const balancer::Route* route);
  Responder(const Responder&) = delete;
  Responder& operator=(const Responder&) = delete;
  // Before finish() or abort(), it means that the client cancelled.
  ~Responder();

  // These change `fields` as they go.
  void send_interim(unsigned status, http::Fields& fields);
  void send_head(unsigned status, http::Fields& fields);
  void finish(http::Fields& trailers);

  void send_body(std::string_view data);
  // See http::Downstream.
  void send_shared_body(std::string_view data, std::shared_ptr<const void>&& owner);
  void finish();
  void abort();

  // The head of a response of our own. Returns the body that is to follow it, which may be none.
  std::string_view send_own_head(unsigned status, std::string_view body);
  // A whole response that names its status.
  void send_status(unsigned status);

  bool began() const { return outcome_.status != 0; }
  bool ended() const { return ended_; }
  Outcome& outcome() { return outcome_; }

 private:
  void record();

  ProxyContext& context_;
  const http::Request& request_;
  http::Downstream& downstream_;
  const balancer::Route* route_;
  base::Instant started_;
  Outcome outcome_;
  bool ended_ = false;
};

}  // namespace quicedge::proxy
