#pragma once

#include "proxy/responder.h"

namespace quicedge::proxy {

struct WorkerRoutes;

// Answers with the route's `respond`. Returns null if all of that could be sent at once. `owner`
// keeps the route.
std::unique_ptr<http::Exchange> send_fixed_response(ProxyContext& context,
                                                    const std::shared_ptr<WorkerRoutes>& owner,
                                                    const ServedRoute& route,
                                                    http::Request&& request,
                                                    http::Downstream& downstream);

}  // namespace quicedge::proxy
