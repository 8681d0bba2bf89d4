#pragma once

#include <boost/json/object.hpp>
#include <filesystem>
#include <memory>
#include <set>
#include "app/trace/trace.h"

struct pcap_dumper;

namespace quicedge::app {

// Takes the lines of a trace: it prints the steps, and writes the capture and the qlog files.
// Throws std::runtime_error if a file cannot be written.
class TraceOutput {
 public:
  explicit TraceOutput(const TraceOptions& options);

  void take(std::string_view line);
  void flush();
  // The lines that did not fit within the limits on the files.
  uint64_t left_out() const { return left_out_; }

 private:
  void print(const boost::json::object& step) const;
  void write_datagram(const boost::json::object& datagram);
  void write_qlog(const boost::json::object& record);
  bool has_room_for(size_t bytes);

  const TraceOptions& options_;
  std::unique_ptr<pcap_dumper, void (*)(pcap_dumper*)> capture_;
  std::set<std::string> qlogs_;
  uint64_t written_ = 0;
  uint64_t left_out_ = 0;
};

}  // namespace quicedge::app
