#include "proxy/responder.h"

#include "base/out_of_memory.h"
#include "http/fields.h"
#include "proxy/compression/choice.h"
#include "proxy/placeholders.h"

namespace quicedge::proxy {
namespace {

// What nginx logs for a client that left before its answer; log analysers know it.
constexpr unsigned kClientClosedRequest = 499;

std::string_view text_of(unsigned status) {
  switch (status) {
    case 400: return "400 Bad Request\n";
    case 403: return "403 Forbidden\n";
    case 404: return "404 Not Found\n";
    case 408: return "408 Request Timeout\n";
    case 413: return "413 Content Too Large\n";
    case 421: return "421 Misdirected Request\n";
    case 429: return "429 Too Many Requests\n";
    case 431: return "431 Request Header Fields Too Large\n";
    case 501: return "501 Not Implemented\n";
    case 502: return "502 Bad Gateway\n";
    case 503: return "503 Service Unavailable\n";
    case 504: return "504 Gateway Timeout\n";
    default: return "";
  }
}

void remove(http::Fields& fields, std::string_view name) {
  fields.remove_if([&](const http::Field& field) { return field.name == name; });
}

// RFC 7838. The port is the one that the client knows, which behind NAT is not the listener's. A
// backend's own Alt-Svc is about the backend.
void advertise_http3(const http::Request& request, http::Fields& fields) {
  remove(fields, "alt-svc");
  const std::string_view authority = request.authority;
  const size_t colon = authority.rfind(':');
  const auto port =
      colon != authority.npos ? http::parse_number(authority.substr(colon + 1)) : std::nullopt;
  if (!port) return fields.add("alt-svc", R"(h3=":443"; ma=86400)");
  fields.add("alt-svc", fmt::format(R"(h3=":{}"; ma=86400)", *port));
}

void remove_edited(http::Fields& fields, const balancer::HeaderEdits& edits) {
  if (edits.empty()) return;
  fields.remove_if([&](const http::Field& field) { return edits.affects(field.name); });
}

}  // namespace

Responder::Responder(ProxyContext& context, const http::Request& request,
                     http::Downstream& downstream, const ServedRoute& route, base::Task* producer)
    : context_(context),
      request_(request),
      downstream_(downstream),
      route_(route),
      producer_(producer),
      traffic_{&route.state->traffic.of(context.worker)},
      started_(context.now()),
      outcome_{.route = route.route.name, .shares_request_id = route.uses_request_id} {
  context_.counters.active.add();
  traffic_.back()->active.add();
}

Responder::~Responder() {
  if (ended_ && !compressor_) return;
  context_.counters.cancelled.add();
  outcome_.error = "cancelled";
  if (!began()) outcome_.status = kClientClosedRequest;
  record();
}

void Responder::set_pool(std::string_view name, balancer::Traffic& traffic) {
  outcome_.pool = name;
  traffic_.push_back(&traffic.of(context_.worker));
  traffic_.back()->active.add();
}

void Responder::send_interim(unsigned status, http::Fields& fields) {
  remove_edited(fields, rules().response_headers);
  downstream_.send_interim(status, fields);
}

void Responder::send_head(unsigned status, http::Fields& fields) {
  // RFC 9110 §6.6.1.
  if (!fields.contains("date")) {
    fields.add("date", context_.calendar.at(context_.timers.now().wall).http);
  }
  const balancer::HeaderEdits& edits = rules().response_headers;
  if (request_.http_version != http::Version::http3 && request_.https_port == 0)
    advertise_http3(request_, fields);
  remove_edited(fields, edits);
  for (const auto& [name, value] : edits.set) fields.add(name, value);
  for (const auto& [name, format] : edits.format) {
    if (const std::string value = format_header(format, request_); !value.empty())
      fields.add(name, value);
  }
  // RFC 6797 §7.2.
  if (request_.https_port != 0) remove(fields, "strict-transport-security");
  if (rules().compression && producer_ != nullptr) start_compressing(status, fields);

  outcome_.status = status;
  context_.counters.responses[balancer::Traffic::class_of(status)].add();
  for (auto* counters : traffic_) counters->count_response(status, context_.now() - started_);
  downstream_.send_head(status, fields);
}

void Responder::start_compressing(unsigned status, http::Fields& fields) {
  const auto coding = choose_coding(*rules().compression, request_, status, fields);
  if (!coding) return;
  if (request_.method != "HEAD") {
    const auto length = http::parse_number(fields.find("content-length").value_or(""));
    compressor_ = context_.compressors.start(*coding, length, *producer_);
    if (!compressor_) return;
  }
  describe_coding(*coding, fields);
}

void Responder::send_body(std::string_view data) {
  if (data.empty()) return;
  if (compressor_) return compressor_->add(data);
  outcome_.bytes_sent += data.size();
  downstream_.send_body(wire::as_bytes(data));
}

void Responder::send_shared_body(std::string_view data, std::shared_ptr<const void>&& owner) {
  if (compressor_) return compressor_->add(data);
  outcome_.bytes_sent += data.size();
  downstream_.send_shared_body(wire::as_bytes(data), std::move(owner));
}

void Responder::finish(http::Fields& trailers) {
  remove_edited(trailers, rules().response_headers);
  if (compressor_) {
    trailers_ = trailers;
    ended_ = true;
    return compressor_->end();
  }
  downstream_.finish(trailers);
  record();
}

void Responder::finish() {
  finish(trailers_);
}

void Responder::abort() {
  if (ended_ && !compressor_) return;
  downstream_.abort();
  record();
}

void Responder::flush_compressed() {
  if (compressor_->has_failed()) {
    outcome_.error = spec_of(Failure::no_resources).name;
    return abort();
  }
  while (!compressor_->output().empty()) {
    const std::string_view part = compressor_->output().substr(0, downstream_.send_room());
    if (part.empty()) return;
    downstream_.send_body(wire::as_bytes(part));
    outcome_.bytes_sent += part.size();
    compressor_->take(part.size());
  }
  if (!compressor_->is_done()) return compressor_->advance();
  downstream_.finish(trailers_);
  record();
}

std::string_view Responder::send_own_head(unsigned status, std::string_view body,
                                          std::string_view type, const http::Field& extra) {
  http::Fields& fields = context_.own_fields;
  fields.clear();
  fields.add("date", context_.calendar.at(context_.timers.now().wall).http);
  if (status != 204 && status != 304) fields.add("content-length", std::to_string(body.size()));
  if (!body.empty()) fields.add("content-type", type);
  if (!extra.name.empty()) fields.add(extra.name, extra.value);
  send_head(status, fields);
  return request_.method == std::string_view("HEAD") ? "" : body;
}

void Responder::send_status(unsigned status, const http::Field& extra) {
  producer_ = nullptr;  // it goes at once, and so as it is
  if (const auto found = rules().error_pages.find(status); found != rules().error_pages.end()) {
    const auto& page = found->second;
    send_shared_body(send_own_head(status, page->body, page->type, extra), page);
  } else {
    send_body(send_own_head(status, text_of(status), kPlainText, extra));
  }
  finish();
}

void Responder::refuse(Rule rule, const http::Field& extra) {
  constexpr std::array<unsigned, kRuleNames.size()> kStatuses = {403, 429, 413};
  route_.state->count_refusal(rule);
  outcome_.error = kRuleNames[static_cast<size_t>(rule)];
  send_status(kStatuses[static_cast<size_t>(rule)], extra);
}

void Responder::record() {
  ended_ = true;
  compressor_.reset();
  outcome_.duration = context_.now() - started_;
  context_.counters.active.subtract();
  context_.counters.request_duration.record(outcome_.duration);
  for (auto* counters : traffic_) {
    counters->active.subtract();
    counters->request_bytes.add(outcome_.bytes_received);
    counters->response_bytes.add(outcome_.bytes_sent);
  }
  context_.tracer.step(
      request_.client, request_.server_name, "request",
      [this](base::JsonLine& line) { describe_request(line, request_, outcome_); });
  if (!context_.log_format) return;
  context_.log_line.clear();
  const bool whole = base::had_memory_for([&] {
    format_log_line(context_.log_line, *context_.log_format, request_, outcome_,
                    context_.timers.now().wall, context_.calendar);
  });
  if (whole) {
    context_.log->push(context_.log_line);
  } else {
    context_.log->lose();
  }
}

}  // namespace quicedge::proxy
