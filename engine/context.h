#pragma once

#include "base/block_cache.h"
#include "base/timer.h"
#include "crypto/id_issuer.h"
#include "crypto/random.h"
#include "crypto/ticket.h"
#include "engine/quic/application.h"
#include "engine/quic/mtu_reports.h"
#include "engine/settings.h"
#include "engine/shedding.h"
#include "engine/stats.h"
#include "negotiation/admission.h"
#include "wire/datagram.h"
#include "wire/drop.h"
#include "wire/tracer.h"

namespace quicedge::engine {

// The parts of a worker that its connections use.
struct Context {
  base::TimerQueue& timers;
  wire::DatagramSink& sink;
  wire::DropCounters& drops;
  wire::Tracer& tracer;
  crypto::IdIssuer& ids;
  negotiation::Admission& admission;
  ApplicationProtocol& protocol;
  std::shared_ptr<const Settings> settings;  // the latest
  const std::shared_ptr<Budget> budget = settings->budget;
  Stats stats;
  MtuReports mtu_reports;
  crypto::RandomPool random;
  crypto::TicketKeys ticket_keys;
  base::BlockCache blocks;
  wire::Buffer scratch = wire::Buffer(size_t{2} << 16);  // for the packet that is being decrypted
  // So that all kinds give way alike when memory is short.
  std::function<void(std::vector<Sheddable*>&)> add_tcp_connections;
};

}  // namespace quicedge::engine
