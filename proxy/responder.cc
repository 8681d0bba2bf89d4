#include "proxy/responder.h"

#include "base/out_of_memory.h"
#include "http/fields.h"

namespace quicedge::proxy {
namespace {

// What nginx logs for a client that left before its answer; log analysers know it.
constexpr unsigned kClientClosedRequest = 499;

std::string_view text_of(unsigned status) {
  switch (status) {
    case 400: return "400 Bad Request\n";
    case 404: return "404 Not Found\n";
    case 408: return "408 Request Timeout\n";
    case 421: return "421 Misdirected Request\n";
    case 431: return "431 Request Header Fields Too Large\n";
    case 501: return "501 Not Implemented\n";
    case 502: return "502 Bad Gateway\n";
    case 503: return "503 Service Unavailable\n";
    case 504: return "504 Gateway Timeout\n";
    default: return "";
  }
}

void remove_edited(http::Fields& fields, const balancer::HeaderEdits& edits) {
  if (edits.empty()) return;
  fields.remove_if([&](const http::Field& field) { return edits.affects(field.name); });
}

}  // namespace

Responder::Responder(ProxyContext& context, const http::Request& request,
                     http::Downstream& downstream, const balancer::Route* route)
    : context_(context),
      request_(request),
      downstream_(downstream),
      route_(route),
      started_(context.now()) {
  context_.counters.active.add();
}

Responder::~Responder() {
  if (ended_) return;
  context_.counters.cancelled.add();
  outcome_.error = "cancelled";
  if (!began()) outcome_.status = kClientClosedRequest;
  record();
}

void Responder::send_interim(unsigned status, http::Fields& fields) {
  if (route_ != nullptr) remove_edited(fields, route_->response_headers);
  downstream_.send_interim(status, fields);
}

void Responder::send_head(unsigned status, http::Fields& fields) {
  // RFC 9110 §6.6.1.
  if (!fields.contains("date")) {
    fields.add("date", context_.calendar.at(context_.timers.now().wall).http);
  }
  if (route_ != nullptr) {
    remove_edited(fields, route_->response_headers);
    for (const auto& [name, value] : route_->response_headers.set) fields.add(name, value);
  }
  outcome_.status = status;
  // RFC 9110 §15: a status past 599 is read as a server's error.
  context_.counters.responses[std::min(status / 100, 5U) - 2].add();
  downstream_.send_head(status, fields);
}

void Responder::send_body(std::string_view data) {
  if (data.empty()) return;
  outcome_.bytes_sent += data.size();
  downstream_.send_body(wire::as_bytes(data));
}

void Responder::send_shared_body(std::string_view data, std::shared_ptr<const void>&& owner) {
  outcome_.bytes_sent += data.size();
  downstream_.send_shared_body(wire::as_bytes(data), std::move(owner));
}

void Responder::finish(http::Fields& trailers) {
  if (route_ != nullptr) remove_edited(trailers, route_->response_headers);
  downstream_.finish(trailers);
  record();
}

void Responder::finish() {
  downstream_.finish();
  record();
}

void Responder::abort() {
  downstream_.abort();
  record();
}

std::string_view Responder::send_own_head(unsigned status, std::string_view body) {
  http::Fields& fields = context_.own_fields;
  fields.clear();
  fields.add("date", context_.calendar.at(context_.timers.now().wall).http);
  if (status != 204 && status != 304) fields.add("content-length", std::to_string(body.size()));
  if (!body.empty()) fields.add("content-type", "text/plain; charset=utf-8");
  send_head(status, fields);
  return request_.method == std::string_view("HEAD") ? "" : body;
}

void Responder::send_status(unsigned status) {
  send_body(send_own_head(status, text_of(status)));
  finish();
}

void Responder::record() {
  ended_ = true;
  outcome_.duration = context_.now() - started_;
  context_.counters.active.subtract();
  context_.counters.request_duration.record(outcome_.duration);
  context_.tracer.step(request_.client, request_.server_name, "request",
                       [this](base::JsonLine& line) {
                         line.text("route", route_ != nullptr ? route_->path_prefix : "");
                         describe_request(line, request_, outcome_);
                       });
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
