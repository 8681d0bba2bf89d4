#include "proxy/fixed_response.h"

namespace quicedge::proxy {
namespace {

// One that is too long to be sent at once, or that may be compressed.
class LongResponse final : public http::Exchange, private base::Task {
 public:
  LongResponse(ProxyContext& context, std::shared_ptr<const void> owner, const ServedRoute& route,
               http::Request&& request, http::Downstream& downstream)
      : owner_(std::move(owner)),
        request_(std::move(request)),
        downstream_(downstream),
        responder_(context, request_, downstream, route, this),
        rest_(responder_.send_own_head(route.route.respond.status, route.route.respond.body)) {
    on_send_room();
  }

  void on_body(wire::Bytes data) override { downstream_.release(data.size()); }
  void on_end(const http::Fields&) override {}
  void on_send_room() override {
    responder_.flush();
    if (responder_.ended()) return;
    while (!rest_.empty() && responder_.send_room() > 0) {
      const std::string_view part = rest_.substr(0, responder_.send_room());
      responder_.send_shared_body(part, std::shared_ptr(owner_));
      rest_.remove_prefix(part.size());
    }
    if (rest_.empty()) responder_.finish();
    responder_.flush();
  }
  engine::SocketCapacity socket_capacity() override { return {.receiving = responder_.memory()}; }

 private:
  void run() override try { on_send_room(); } catch (const std::bad_alloc&) {
    responder_.abort();
  }

  std::shared_ptr<const void> owner_;
  http::Request request_;
  http::Downstream& downstream_;
  Responder responder_;
  std::string_view rest_;
};

}  // namespace

std::unique_ptr<http::Exchange> send_fixed_response(ProxyContext& context,
                                                    const std::shared_ptr<WorkerRoutes>& owner,
                                                    const ServedRoute& route,
                                                    http::Request&& request,
                                                    http::Downstream& downstream) {
  const balancer::Rules& rules = route.route.rules;
  const auto& [status, body, location] = route.route.respond;
  if (rules.compression || body.size() > downstream.send_room()) {
    return std::make_unique<LongResponse>(context, owner, route, std::move(request), downstream);
  }
  Responder responder(context, request, downstream, route);
  responder.send_body(responder.send_own_head(status, body));
  responder.finish();
  return nullptr;
}

}  // namespace quicedge::proxy
