// The part of Flows that moves them from one process to the next, in an upgrade.
#include <map>
#include "passthrough/flows.h"

namespace quicedge::passthrough {

void Flows::save(SavedFlows& out) const {
  out.workers = workers_;
  std::map<uint32_t, uint32_t> indices;  // by Destination::number
  for (FlowNumber number = kNoFlow + 1; number < table_.end(); ++number) {
    Flow flow = table_[number];
    if (!flow.live) continue;
    const auto [index, is_new] = indices.try_emplace(flow.server, out.servers.size());
    if (const Target& target = targets_[flow.server]; is_new) {
      out.servers.push_back({target.destination->pool, target.destination->address,
                             target.destination->method, target.idle_timeout});
    }
    flow.server = index->second;
    if (const LocalSocket* local = socket(number)) local->share_port();
    if (flow.recorded) out.records.push_back(records_.at(number));
    out.flows.push_back({flow, table_.history(number), link_.listeners()[flow.listener],
                         flow.port != 0 ? link_.sources()[flow.source] : wire::IpAddress{},
                         static_cast<uint8_t>(self_)});
  }
}

void Flows::restore(const SavedFlows& saved,
                    std::span<const std::shared_ptr<Destination>> destinations,
                    std::shared_ptr<InheritedFlows> inherited, Neighbours& neighbours) {
  inherited_ = std::move(inherited);
  for (size_t i = 0; i < destinations.size(); ++i) {
    const uint32_t number = destinations[i]->number;
    if (knows(number)) continue;
    if (number >= targets_.size()) targets_.resize(number + 1);
    targets_[number] = {destinations[i], &neighbours.mac_of(*destinations[i]),
                        saved.servers[i].idle_timeout};
  }
  answered_by_prefix_.resize(kPrefixSlots);
  size_t records = 0;
  for (const SavedFlows::Entry& entry : saved.flows) {
    const FlowRecord* record = entry.flow.recorded ? &saved.records[records++] : nullptr;
    if (inherited_->worker_for({entry.listener, entry.flow.client}) != self_) continue;
    restore_flow(entry, destinations[entry.flow.server]->number, record);
  }
}

// The limits are for new flows, so these are all taken.
void Flows::restore_flow(const SavedFlows::Entry& saved, uint32_t server,
                         const FlowRecord* record) {
  const auto index_in = [](const auto& list, const auto& item) {
    return static_cast<uint8_t>(std::ranges::find(list, item) - list.begin());
  };
  Flow flow = saved.flow;
  flow.server = server;
  flow.listener = index_in(link_.listeners(), saved.listener);
  flow.source = flow.port != 0 ? index_in(link_.sources(), saved.source) : 0;
  const wire::Endpoint& address = targets_[server].destination->address;
  const FlowNumber number =
      add(flow, is_local(flow) ? LocalSocket::open(poller_, address, flow.port) : nullptr);
  table_.history(number) = saved.history;
  table_.history(number).inherited = true;
  if (flow.answered) {
    ++answered_in_prefix(flow);
    table_.mark_answered(number);
    sockets_.mark_answered(number);
  }
  for (const IdMark id : flow.ids) {
    if (id) directory_.add(id, server);
  }
  if (record != nullptr) records_[number] = *record;
  targets_[server].destination->counters[self_].flows.add();
  if (is_local(flow) && socket(number) == nullptr) close(number, counters_.evicted);
}

void SavedFlows::keep_only(const std::vector<wire::Endpoint>& endpoints) {
  std::vector<Entry> kept;
  std::vector<FlowRecord> kept_records;
  kept.reserve(flows.size());
  auto record = records.begin();
  for (const Entry& entry : flows) {
    if (std::ranges::count(endpoints, entry.listener) > 0 &&
        (entry.flow.port == 0 ||
         std::ranges::count(endpoints, entry.source, &wire::Endpoint::address) > 0)) {
      kept.push_back(entry);
      if (entry.flow.recorded) kept_records.push_back(std::move(*record));
    }
    if (entry.flow.recorded) ++record;
  }
  flows = std::move(kept);
  records = std::move(kept_records);
}

}  // namespace quicedge::passthrough
