#include "app/admin/metrics.h"

#include <fmt/core.h>

namespace quicedge::app {
namespace {

std::string escaped(std::string_view text, bool in_quotes) {
  std::string out;
  for (const char c : text) {
    if (c == '\\' || c == '\n' || (c == '"' && in_quotes)) out += '\\';
    out += c == '\n' ? 'n' : c;
  }
  return out;
}

void write_sample(std::string& out, std::string_view name, const Metrics::LabelSet& labels,
                  double value) {
  std::string list;
  for (const auto& [label, text] : labels) {
    list += fmt::format("{}{}=\"{}\"", list.empty() ? "{" : ",", label, escaped(text, true));
  }
  out += fmt::format("quicedge_{}{}{} {}\n", name, list, list.empty() ? "" : "}", value);
}

void write_histogram(std::string& out, const std::string& name, const Metrics::LabelSet& labels,
                     const Metrics::Sample& sample) {
  constexpr auto& kBounds = base::Histogram::kBounds;
  Metrics::LabelSet bounded = labels;
  uint64_t count = 0;
  for (size_t i = 0; i < sample.buckets.size(); ++i) {
    bounded["le"] = i < kBounds.size() ? fmt::format("{}", kBounds[i]) : "+Inf";
    count += sample.buckets[i];
    write_sample(out, name + "_bucket", bounded, count);
  }
  write_sample(out, name + "_sum", labels, sample.value);
  write_sample(out, name + "_count", labels, count);
}

}  // namespace

Metrics::Sample& Metrics::sample(std::string_view type, std::string_view name,
                                 std::string_view help, Labels labels) {
  auto family = families_.find(name);
  if (family == families_.end()) {
    family = families_.emplace(name, Family{type, std::string(help)}).first;
  }
  LabelSet set;
  for (const base::Label& label : labels) {
    if (!label.name.empty()) set.emplace(label.name, label.value);
  }
  return family->second.samples[std::move(set)];
}

void Metrics::counter(std::string_view name, std::string_view help, Labels labels, double value) {
  sample("counter", name, help, labels).value += value;
}

void Metrics::gauge(std::string_view name, std::string_view help, Labels labels, double value) {
  sample("gauge", name, help, labels).value += value;
}

void Metrics::histogram(std::string_view name, std::string_view help, Labels labels,
                        const base::Histogram& value) {
  Sample& sum = sample("histogram", name, help, labels);
  sum.value += static_cast<double>(value.total_nanoseconds.value()) / 1e9;
  sum.buckets.resize(value.buckets.size());
  for (size_t i = 0; i < sum.buckets.size(); ++i) sum.buckets[i] += value.buckets[i].value();
}

const Metrics::Samples& Metrics::samples(std::string_view name) const {
  static const Samples kNone;
  const auto family = families_.find(name);
  return family != families_.end() ? family->second.samples : kNone;
}

double Metrics::total(std::string_view name) const {
  double sum = 0;
  for (const auto& [labels, sample] : samples(name)) sum += sample.value;
  return sum;
}

std::map<std::string, double> Metrics::totals_by(std::string_view name,
                                                 std::string_view label) const {
  std::map<std::string, double> totals;
  for (const auto& [labels, sample] : samples(name)) {
    if (const auto it = labels.find(label); it != labels.end()) totals[it->second] += sample.value;
  }
  return totals;
}

std::string Metrics::to_prometheus() const {
  std::string out;
  for (const auto& [name, family] : families_) {
    out += fmt::format("# HELP quicedge_{0} {1}\n# TYPE quicedge_{0} {2}\n", name,
                       escaped(family.help, false), family.type);
    for (const auto& [labels, sample] : family.samples) {
      if (sample.buckets.empty()) {
        write_sample(out, name, labels, sample.value);
      } else {
        write_histogram(out, name, labels, sample);
      }
    }
  }
  return out;
}

}  // namespace quicedge::app
