#pragma once

#include <random>
#include <set>

#include "base/timer.h"
#include "crypto/random.h"
#include "negotiation/settings.h"
#include "passthrough/directory.h"
#include "passthrough/flow_table.h"
#include "passthrough/inherited_flows.h"
#include "passthrough/local_socket.h"
#include "passthrough/neighbours.h"

namespace quicedge::passthrough {

// Health checks are sent from this port, and flows from those above it.
inline constexpr uint16_t kCheckPort = 1024;

// A server as one worker knows it.
struct Target {
  std::shared_ptr<Destination> destination;
  const Neighbours::Mac* mac = nullptr;
  base::Duration idle_timeout{};
};

// One worker's flows, with their limits, NAT ports, connection IDs and expiry.
class Flows {
 public:
  // Siblings are the flows of one client address and port, each to a different server.
  static constexpr size_t kMaxSiblings = 8;
  struct Siblings {
    std::array<FlowNumber, kMaxSiblings> flows{};
    size_t count = 0;

    const FlowNumber* begin() const { return flows.data(); }
    const FlowNumber* end() const { return flows.data() + count; }
  };

  // `read_socket` is called for a flow whose server, on this host, may have replied.
  Flows(const dataplane::WorkerContext& worker, const base::TimerQueue& clock, base::Poller& poller,
        const Link& link, Directory& directory, std::function<void(FlowNumber)> read_socket)
      : self_(worker.channel.self()),
        workers_(worker.channel.workers()),
        rss_(worker.rss),
        tracer_(worker.tracer),
        clock_(clock),
        poller_(poller),
        link_(link),
        directory_(directory),
        sockets_(std::move(read_socket)) {}
  // Logs the end of the recorded flows.
  ~Flows();

  void configure(const PassthroughSnapshot& snapshot, const negotiation::AdmissionSettings& limits,
                 Neighbours& neighbours);

  const FlowTable& table() const { return table_; }
  Flow& operator[](FlowNumber flow) const { return table_[flow]; }
  // During a reload, another worker may name a server that this one does not know yet.
  bool knows(uint32_t server) const {
    return server < targets_.size() && targets_[server].destination;
  }
  const Target& target(uint32_t server) const { return targets_[server]; }
  // Null unless its server is on this host.
  LocalSocket* socket(FlowNumber flow) const { return sockets_.find(flow); }
  // Of all the servers that it knows.
  std::set<wire::IpAddress> next_hops() const;
  // The only worker that may use this path from a server for a new flow. Where the NIC's RSS is
  // known, it is the one that receives the path's datagrams.
  unsigned owner_of(const wire::Path& back) const {
    if (back.local.port == kCheckPort) return 0;
    const auto queue = rss_ ? rss_->queue_of(back) : std::nullopt;
    return queue.value_or((back.local.port - unsigned{kCheckPort}) % workers_);
  }

  bool is_from_client(const Flow& flow, const wire::Path& path) const {
    return flow.client == path.remote && link_.listeners()[flow.listener] == path.local;
  }
  FlowNumber find_by_server(uint32_t hash, const wire::Path& path) const {
    return table_.find(hash, [&](FlowNumber number) {
      const Flow& flow = table_[number];
      return flow.port == path.local.port && link_.sources()[flow.source] == path.local.address &&
             targets_[flow.server].destination->address == path.remote;
    });
  }
  wire::Path client_path(const Flow& flow) const {
    return {link_.listeners()[flow.listener], flow.client, flow.hop()};
  }
  // With NAT through the device.
  wire::Path server_path(const Flow& flow) const {
    return {{link_.sources()[flow.source], flow.port}, targets_[flow.server].destination->address};
  }
  Siblings of_client(const wire::Path& path) const;
  // The same on every instance, and after a restart.
  uint64_t stable_hash(const wire::Path& path) const;

  // The client's flow to this server, which may be a new one. If there is no room it is kNoFlow,
  // and the refusal is counted.
  FlowNumber find_or_open(const wire::Path& path, uint32_t server, Tick now);
  // Unless its prefix has too many answered flows already.
  void mark_answered(FlowNumber flow);
  void learn(FlowNumber flow, IdMark id);

  // In flow_records.cc.
  // Tells the trace of a flow that is new or reused, and starts its record if anything wants it.
  void announce(FlowNumber flow, std::string_view event, std::string server_name,
                wire::Version version);
  // Of a recorded flow.
  FlowRecord& record(FlowNumber flow) { return records_.find(flow)->second; }

  // In flow_handover.cc.
  void save(SavedFlows& out) const;
  // Takes those of the flows that are this worker's. `destinations` are those of saved.servers.
  void restore(const SavedFlows& saved, std::span<const std::shared_ptr<Destination>> destinations,
               std::shared_ptr<InheritedFlows> inherited, Neighbours& neighbours);
  // The new process will log their ends, and has sockets of its own.
  void retire() {
    records_.clear();
    sockets_.clear();
  }
  bool has_inherited() const { return inherited_ != nullptr; }
  // The other worker that has an inherited flow on this path.
  std::optional<unsigned> inherited_elsewhere(const wire::Path& path) const {
    if (!inherited_) [[likely]]
      return std::nullopt;
    const auto worker = inherited_->worker_for(path);
    return worker != self_ ? worker : std::nullopt;
  }

  void expire(base::Instant now);
  base::Instant next_deadline() const { return table_.size() > 0 ? next_sweep_ : base::kNever; }
  void report(base::MetricSink& sink) const;

 private:
  static constexpr size_t kPrefixSlots = 16'384;

  bool make_room(Tick now);
  FlowNumber least_proven(Tick now);
  uint32_t& answered_in_prefix(const Flow& flow);
  void forget_removed_servers(const PassthroughSnapshot& snapshot);
  // Gives the flow a source address and port.
  bool bind(Flow& flow, uint64_t seed);
  // Null if there is no room for one.
  std::unique_ptr<LocalSocket> open_socket(const wire::Endpoint& server);
  bool is_local(const Flow& flow) const {
    return targets_[flow.server].destination->reach == Destination::Reach::socket;
  }
  // Throws std::bad_alloc. The socket may be null.
  FlowNumber add(const Flow& flow, std::unique_ptr<LocalSocket> socket);
  uint16_t own_port(const Flow& flow, uint32_t draw) const;
  void close(FlowNumber flow, base::Counter& cause);
  void log_end(FlowNumber number, const FlowRecord& record, std::string_view cause) const;
  void restore_flow(const SavedFlows::Entry& saved, uint32_t server, const FlowRecord* record);

  const unsigned self_;
  const unsigned workers_;
  const std::shared_ptr<const dataplane::Rss> rss_;
  wire::Tracer& tracer_;
  const base::TimerQueue& clock_;
  base::Poller& poller_;
  const Link& link_;
  Directory& directory_;
  uint64_t seed_ = 0;
  size_t max_flows_ = 0;
  size_t max_unanswered_flows_ = 0;
  size_t prefix_flows_ = 0;
  size_t max_sockets_ = 0;
  crypto::KeyedHash prefix_hash_;
  std::vector<uint32_t> answered_by_prefix_;  // by hash; prefixes that collide share a limit
  std::minstd_rand sampler_;
  std::vector<uint16_t> reserved_ports_;  // sorted
  std::vector<Target> targets_;           // by Destination::number
  FlowTable table_;
  FlowSockets sockets_;
  boost::unordered_flat_map<FlowNumber, FlowRecord> records_;
  std::shared_ptr<InheritedFlows> inherited_;  // null once all of those have ended
  FlowNumber sweep_at_ = kNoFlow;
  base::Instant next_sweep_;

  struct {
    base::Counter unanswered, sockets, expired, evicted, over_flows, over_ports, over_siblings,
        over_memory;
  } counters_;
};

}  // namespace quicedge::passthrough
