#pragma once

#include "base/metrics.h"
#include "dataplane/device/buffer_pool.h"
#include "dataplane/device/device.h"
#include "dataplane/device/queue.h"

namespace quicedge::dataplane {

// A started DPDK port with a queue pair for each worker. Throws DeviceError.
class Port {
 public:
  explicit Port(const Settings& settings, Inheritance* inheritance = nullptr);
  ~Port() { close(); }
  Port(const Port&) = delete;
  Port& operator=(const Port&) = delete;

  // The buffers stay, for a process that finishes its connections after an upgrade.
  void close();
  void open(const Settings& settings, Inheritance* inheritance);
  bool is_open() const { return device_ != nullptr; }

  const Features& features() const { return features_; }
  // After Device::take_over_queues().
  void refresh_features() { device_->describe(features_); }

  // These need it to be open.
  // No worker may be using a queue, and each needs queue() again. If it throws, the port is closed.
  void reset(const Settings& settings);
  Device& device() const { return *device_; }
  Queue queue(unsigned index) const;
  // The device's own counters. One thread at a time.
  void report(base::MetricSink& sink) const;

 private:
  void set_up(const Settings& settings);
  void configure(const Settings& settings);
  void start(const Settings& settings);

  std::unique_ptr<Device> device_;
  std::optional<BufferPool> buffers_;
  Features features_;
};

}  // namespace quicedge::dataplane
