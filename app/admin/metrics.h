#pragma once

#include <map>
#include <string>
#include <vector>

#include "base/metrics.h"

namespace quicedge::app {

// A snapshot of every metric in the process, summed over the workers.
class Metrics final : public base::MetricSink {
 public:
  using LabelSet = std::map<std::string, std::string, std::less<>>;
  struct Sample {
    double value = 0;               // of a histogram: the sum of its observations, in seconds
    std::vector<uint64_t> buckets;  // as those of base::Histogram; empty for other types
  };
  using Samples = std::map<LabelSet, Sample>;

  void counter(std::string_view name, std::string_view help, Labels, double value) override;
  void gauge(std::string_view name, std::string_view help, Labels, double value) override;
  void histogram(std::string_view name, std::string_view help, Labels,
                 const base::Histogram& value) override;

  // Empty for a name that nothing reported.
  const Samples& samples(std::string_view name) const;
  double total(std::string_view name) const;
  std::map<std::string, double> totals_by(std::string_view name, std::string_view label) const;

  // The text exposition format, version 0.0.4.
  std::string to_prometheus() const;

 private:
  struct Family {
    std::string_view type;
    std::string help;
    Samples samples;
  };

  Sample& sample(std::string_view type, std::string_view name, std::string_view help, Labels);

  std::map<std::string, Family, std::less<>> families_;
};

}  // namespace quicedge::app
