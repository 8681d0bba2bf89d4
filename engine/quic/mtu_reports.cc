#include "engine/quic/mtu_reports.h"

#include <utility>

#include "wire/header.h"

namespace quicedge::engine {
namespace {

constexpr size_t kSlots = 1024;
// A connection whose packets are being dropped sends again well within this.
constexpr base::Duration kLifetime = std::chrono::seconds(3);

// The same on every worker.
uint32_t hash_of(const wire::Path& path) {
  const std::array ends = {path.local, path.remote};
  return std::hash<std::string_view>()({reinterpret_cast<const char*>(&ends), sizeof ends});
}

}  // namespace

std::optional<MtuReports::Report> MtuReports::read(const wire::Path& path, size_t max_payload,
                                                   wire::Bytes quoted) {
  if (max_payload < wire::kMinInitialDatagram || quoted.empty() ||
      wire::is_long_header(quoted[0])) {
    return std::nullopt;
  }
  const size_t id_size = std::min(quoted.size() - 1, wire::ConnectionId::kMaxSize);
  return Report{hash_of(path), static_cast<uint16_t>(max_payload),
                wire::ConnectionId(quoted.subspan(1, id_size))};
}

void MtuReports::add(const Report& report, base::Instant now) {
  if (!has_any(now)) slots_.assign(kSlots, {});
  slots_[report.path % kSlots] = report;
  until_ = now + kLifetime;
}

std::optional<size_t> MtuReports::take(const wire::Path& path, wire::Bytes id) {
  const uint32_t hash = hash_of(path);
  Report& report = slots_[hash % kSlots];
  if (report.max_payload == 0 || report.path != hash ||
      !wire::as_text(report.quoted.bytes()).starts_with(wire::as_text(id))) {
    return std::nullopt;
  }
  return std::exchange(report, {}).max_payload;
}

}  // namespace quicedge::engine
