#include "app/trace/output.h"

#include <fmt/format.h>
#include <pcap/pcap.h>
#include <boost/json/parse.hpp>
#include <boost/json/serialize.hpp>
#include <cstring>
#include <fstream>
#include "dataplane/frame/builder.h"

namespace quicedge::app {

namespace {

namespace json = boost::json;

constexpr uint64_t kMaxFileBytes = uint64_t{1} << 30;  // in all
constexpr size_t kMaxQlogs = 1000;

// The workers write each byte that is not printable ASCII as the character with its number.
std::string bytes_of(const json::value& value) {
  const std::string_view text = value.as_string();
  std::string bytes;
  for (size_t i = 0; i < text.size(); ++i) {
    const bool is_pair = (text[i] & 0xfe) == 0xc2 && i + 1 < text.size();
    bytes += is_pair ? static_cast<char>(text[i] << 6 | (text[i + 1] & 0x3f)) : text[i];
    if (is_pair) ++i;
  }
  return bytes;
}

std::string show(const json::value& value) {
  if (value.is_double()) return fmt::format("{:.6f}", value.get_double());
  if (!value.is_string()) return json::serialize(value);
  std::string text = wire::printable(bytes_of(value));
  if (text.find_first_of(" \"") == std::string::npos) return text;
  for (size_t at = 0; (at = text.find('"', at)) != std::string::npos;) text.replace(at, 1, "\\x22");
  return '"' + text + '"';
}

[[noreturn]] void fail_to_write(const std::string& path) {
  throw std::runtime_error(fmt::format("cannot write {}: {}", path, std::strerror(errno)));
}

}  // namespace

TraceOutput::TraceOutput(const TraceOptions& options)
    : options_(options), capture_(nullptr, pcap_dump_close) {
  std::error_code error;
  if (!options.qlog_directory.empty())
    std::filesystem::create_directories(options.qlog_directory, error);
  if (error) throw std::system_error(error, "cannot create " + options.qlog_directory);
  if (options.capture_file.empty()) return;
  const std::unique_ptr<pcap_t, void (*)(pcap_t*)> format(pcap_open_dead(DLT_EN10MB, UINT16_MAX),
                                                          pcap_close);
  if (FILE* file = std::fopen(options.capture_file.c_str(), "wbe"))
    capture_.reset(pcap_dump_fopen(format.get(), file));
  if (!capture_) fail_to_write(options.capture_file);
}

void TraceOutput::take(std::string_view line) {
  const json::object fields = json::parse(line).as_object();
  if (fields.at("event") == "datagram") return write_datagram(fields);
  if (fields.at("event") == "qlog") return write_qlog(fields);
  if (options_.json) return fmt::print("{}\n", line);
  print(fields);
}

void TraceOutput::print(const json::object& step) const {
  std::string text = fmt::format("{} {} {}", show(step.at("time")), show(step.at("client")),
                                 show(step.at("event")));
  for (const auto& member : step) {
    const std::string_view key = member.key();
    if (key == "time" || key == "client" || key == "event" || member.value().is_null()) continue;
    text += fmt::format(" {}={}", key, show(member.value()));
  }
  fmt::print("{}\n", text);
}

bool TraceOutput::has_room_for(size_t bytes) {
  const bool fits = written_ + bytes <= kMaxFileBytes;
  if (fits) {
    written_ += bytes;
  } else {
    ++left_out_;
  }
  return fits;
}

// The workers send only addresses and payloads, so the headers are made up to match.
void TraceOutput::write_datagram(const json::object& datagram) {
  const wire::Path path{wire::Endpoint::parse(datagram.at("from").as_string()).value(),
                        wire::Endpoint::parse(datagram.at("to").as_string()).value()};
  wire::Buffer frame = wire::from_hex(datagram.at("payload").as_string()).value();
  frame.insert(frame.begin(), dataplane::header_size(path), 0);
  if (!capture_ || !has_room_for(frame.size())) return;
  dataplane::write_datagram_headers(frame, {}, path, wire::Ecn::not_ect,
                                    dataplane::UdpChecksum::software);
  const int64_t time = datagram.at("microseconds").as_int64();
  const auto size = static_cast<uint32_t>(frame.size());
  const pcap_pkthdr header{{time / 1'000'000, time % 1'000'000}, size, size};
  pcap_dump(reinterpret_cast<u_char*>(capture_.get()), &header, frame.data());
}

void TraceOutput::write_qlog(const json::object& record) {
  const std::string id = wire::to_hex(wire::from_hex(record.at("id").as_string()).value());
  const std::string text = bytes_of(record.at("record"));
  const bool is_new = !qlogs_.contains(id);
  if (options_.qlog_directory.empty() ||
      !has_room_for(is_new && qlogs_.size() == kMaxQlogs ? kMaxFileBytes + 1 : text.size()))
    return;
  qlogs_.insert(id);
  const std::string path = std::filesystem::path(options_.qlog_directory) / (id + ".sqlog");
  if (!(std::ofstream(path, is_new ? std::ios::trunc : std::ios::app) << text << std::flush))
    fail_to_write(path);
}

void TraceOutput::flush() {
  if (std::fflush(stdout) != 0) fail_to_write("the output");
  if (capture_ && pcap_dump_flush(capture_.get()) != 0) fail_to_write(options_.capture_file);
}

}  // namespace quicedge::app
