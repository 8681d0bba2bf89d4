#pragma once

#include "crypto/id_issuer.h"
#include "engine/http/exchange.h"
#include "engine/settings.h"
#include "engine/stats.h"
#include "engine/timer.h"
#include "negotiation/admission.h"
#include "wire/datagram.h"
#include "wire/drop.h"

namespace quicedge::engine {

// The parts of a worker that its connections use.
struct Context {
  TimerQueue& timers;
  wire::DatagramSink& sink;
  wire::DropCounters& drops;
  crypto::IdIssuer& ids;
  negotiation::Admission& admission;
  RequestHandler& handler;
  std::shared_ptr<const Settings> settings;  // the latest
  Stats stats;
};

}  // namespace quicedge::engine
