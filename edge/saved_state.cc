#include "edge/saved_state.h"

#include <algorithm>
#include "dataplane/settings.h"
#include "wire/reader.h"

namespace quicedge::edge {

namespace {

using passthrough::SavedFlows;

// The two archives let one description of each type serve for writing and for reading.

class Encoder {
 public:
  void integer(auto& value, size_t width) {
    while (width > 0)
      out.push_back(static_cast<uint8_t>(static_cast<uint64_t>(value) >> 8 * --width));
  }
  void bytes(wire::Bytes bytes) { out.insert(out.end(), bytes.begin(), bytes.end()); }
  void size_of(const auto& list) {
    const size_t size = list.size();
    integer(size, 4);
  }

  wire::Buffer out;
};

class Decoder {
 public:
  explicit Decoder(wire::Bytes bytes) : in(bytes) {}

  template <typename T>
  void integer(T& value, size_t width) {
    value = static_cast<T>(in.integer(width));
  }
  void bytes(wire::MutableBytes bytes) { std::ranges::copy(in.bytes(bytes.size()), bytes.begin()); }
  // No item is shorter than a byte, which bounds the memory that a wrong size can take.
  void size_of(auto& list) {
    const size_t size = in.u32();
    if (size <= in.rest().size()) return list.resize(size);
    in.bytes(size);
  }

  wire::Reader in;
};

template <typename Archive>
class Format {
 public:
  explicit Format(Archive& archive) : archive_(archive) {}

  void operator()(SavedState& state) {
    SavedFlows& flows = state.flows;
    all(flows.workers, flows.servers, flows.flows, flows.records, flows.neighbours,
        state.first_flights);
  }

 private:
  void all(auto&... members) { (one(members), ...); }

  template <typename T>
    requires std::is_integral_v<T> || std::is_enum_v<T>
  void one(T& value) {
    archive_.integer(value, sizeof value);
  }
  template <size_t N>
  void one(std::array<uint8_t, N>& bytes) {
    archive_.bytes(bytes);
  }
  template <typename List>
    requires requires(List list) { list.resize(0); }
  void one(List& list) {
    archive_.size_of(list);
    for (auto& item : list) one(item);
  }

  void one(base::Duration& duration) {
    int64_t nanoseconds = duration.count();
    one(nanoseconds);
    duration = base::Duration(nanoseconds);
  }
  void one(base::Instant& instant) {
    base::Duration since_boot = instant.time_since_epoch();
    one(since_boot);
    instant = base::Instant(since_boot);
  }
  void one(wire::Endpoint& endpoint) { all(endpoint.address.octets, endpoint.port); }
  void one(wire::Hop& hop) {
    bool tagged = hop.vlan.has_value();
    uint16_t vlan = hop.vlan.value_or(0);
    all(hop.mac, tagged, vlan);
    hop.vlan = tagged ? std::optional(vlan) : std::nullopt;
  }

  void one(passthrough::Flow& flow) {
    wire::Hop hop = flow.hop();
    std::array<bool, 6> is = {flow.handshaking, flow.heard_server, flow.client_continued,
                              flow.answered,    flow.proven,       flow.recorded};
    all(flow.client, hop, flow.port, flow.packets, flow.server, flow.last_seen.count());
    for (bool& flag : is) one(flag);
    for (passthrough::IdMark& id : flow.ids) one(id.value());
    flow.set_hop(hop);
    flow.handshaking = is[0];
    flow.heard_server = is[1];
    flow.client_continued = is[2];
    flow.answered = is[3];
    flow.proven = is[4];
    flow.recorded = is[5];
  }
  void one(SavedFlows::Entry& entry) {
    all(entry.flow, entry.history.first_dcid, entry.history.scid, entry.listener,
        entry.source.octets, entry.worker);
  }
  void one(passthrough::Method& method) {
    constexpr uint8_t kProxyProtocol = 0x80, kForward = 0x03;
    uint8_t both =
        static_cast<uint8_t>(method.forward) | (method.proxy_protocol ? kProxyProtocol : 0);
    one(both);
    method = {balancer::Forward(both & kForward), (both & kProxyProtocol) != 0};
  }
  void one(SavedFlows::Server& server) {
    all(server.pool, server.address, server.method, server.idle_timeout);
  }
  void one(passthrough::FlowRecord& record) {
    all(record.server_name, record.version, record.began, record.bytes_received, record.bytes_sent);
  }
  void one(passthrough::NeighbourMessage& neighbour) {
    all(neighbour.address.octets, neighbour.mac);
  }
  void one(SavedState::Datagram& datagram) {
    all(datagram.path.local, datagram.path.remote, datagram.path.hop, datagram.ecn,
        datagram.payload);
  }

  Archive& archive_;
};

bool is_consistent(const SavedState& state) {
  const SavedFlows& saved = state.flows;
  const auto has_server = [&](const SavedFlows::Entry& entry) {
    return entry.flow.server < saved.servers.size();
  };
  const auto is_recorded = [](const SavedFlows::Entry& entry) { return entry.flow.recorded; };
  return std::ranges::all_of(saved.flows, has_server) &&
         std::ranges::count_if(saved.flows, is_recorded) == std::ssize(saved.records) &&
         std::ranges::none_of(state.first_flights, &wire::Buffer::empty,
                              &SavedState::Datagram::payload);
}

}  // namespace

wire::Buffer encode(SavedState state) {
  Encoder encoder;
  Format<Encoder>{encoder}(state);
  return std::move(encoder.out);
}

std::optional<SavedState> decode_saved_state(wire::Bytes bytes) {
  Decoder decoder(bytes);
  SavedState state;
  Format<Decoder>{decoder}(state);
  if (!decoder.in.finished() || !is_consistent(state)) return std::nullopt;
  return state;
}

}  // namespace quicedge::edge
