#pragma once

#include <boost/container/static_vector.hpp>

#include "proxy/context.h"
#include "proxy/snapshot.h"

namespace quicedge::proxy {

// The answer to one request: applies its route's rules, and at the end counts and logs it once.
class Responder {
 public:
  static constexpr std::string_view kPlainText = "text/plain; charset=utf-8";

  // `route` and `request` must outlive this. Only with a `producer` can the body be compressed:
  // that task is then scheduled whenever flush() has work, even after finish().
  Responder(ProxyContext& context, const http::Request& request, http::Downstream& downstream,
            const ServedRoute& route, base::Task* producer = nullptr);
  Responder(const Responder&) = delete;
  Responder& operator=(const Responder&) = delete;
  // Before the whole response has been sent or aborted, it means that the client cancelled.
  ~Responder();

  // Counts the request for this pool too.
  void set_pool(std::string_view name, balancer::Traffic& traffic);

  // These change `fields` as they go.
  void send_interim(unsigned status, http::Fields& fields);
  void send_head(unsigned status, http::Fields& fields);
  void finish(http::Fields& trailers);

  // See http::Downstream.
  size_t send_room() const { return compressor_ ? compressor_->room() : downstream_.send_room(); }
  wire::MutableBytes body_space(size_t size) {
    return compressor_ ? wire::MutableBytes() : downstream_.body_space(size);
  }
  void send_body(std::string_view data);
  void send_shared_body(std::string_view data, std::shared_ptr<const void>&& owner);
  void finish();
  void abort();
  // Moves a compressed body on.
  void flush() {
    if (compressor_) flush_compressed();
  }

  // The head of a response of our own. Returns the body that is to follow it, which may be none.
  std::string_view send_own_head(unsigned status, std::string_view body,
                                 std::string_view type = kPlainText, const http::Field& extra = {});
  // A whole response: the operator's page for this status, or else a line that names it.
  void send_status(unsigned status, const http::Field& extra = {});
  void refuse(Rule rule, const http::Field& extra = {});

  bool began() const { return outcome_.status != 0; }
  // Whether it takes no more of the response.
  bool ended() const { return ended_; }
  bool is_compressing() const { return compressor_ != nullptr; }
  size_t memory() const { return compressor_ ? compressor_->memory() : 0; }
  Outcome& outcome() { return outcome_; }

 private:
  const balancer::Rules& rules() const { return route_.route.rules; }
  void start_compressing(unsigned status, http::Fields& fields);
  void flush_compressed();
  void record();

  ProxyContext& context_;
  const http::Request& request_;
  http::Downstream& downstream_;
  const ServedRoute& route_;
  base::Task* producer_;
  boost::container::static_vector<balancer::Traffic::Counters*, 2>
      traffic_;  // the route's, the pool's
  std::unique_ptr<Compressor> compressor_;
  http::Fields trailers_;  // while they wait for it
  base::Instant started_;
  Outcome outcome_;
  bool ended_ = false;
};

}  // namespace quicedge::proxy
