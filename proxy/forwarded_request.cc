#include "proxy/forwarded_request.h"

#include "crypto/encoding.h"
#include "http/fields.h"
#include "http/request.h"
#include "proxy/placeholders.h"

namespace quicedge::proxy {
namespace {

using namespace std::string_view_literals;

// The headers that tell a backend who the client is. Only the proxy may write them.
bool is_identity(std::string_view name) {
  return name.starts_with("x-forwarded-") || name == "forwarded" || name == "x-real-ip" ||
         name == "client-cert" || name == "client-cert-chain";
}

bool may_pass(std::string_view name, const balancer::HeaderEdits& edits) {
  if (edits.affects(name)) return false;
  if (name.find('_') != std::string_view::npos) {
    // CGI-style backends read x_forwarded_for as x-forwarded-for.
    std::string dashed(name);
    std::ranges::replace(dashed, '_', '-');
    return may_pass(dashed, edits);
  }
  return !http::is_hop_by_hop(name) && !is_identity(name) && name != "host" &&
         name != "content-length" && name != "early-data";
}

}  // namespace

ForwardedRequest::ForwardedRequest(const http::Request& request, std::string_view target,
                                   const balancer::HeaderEdits& edits)
    : head_{.method = request.method,
            .authority = request.authority,
            .target = target,
            .content_length = http::declared_length(request),
            .ended = request.ended,
            .announces_trailers = request.fields.contains("trailer"),
            .accepts_trailers = http::lists(request.fields.find("te").value_or(""), "trailers"),
            .expects_continue = request.fields.contains("expect"),
            .opens_websocket = !request.protocol.empty() && request.webtransport == nullptr,
            .webtransport = request.webtransport} {
  add_client_fields(request, edits);
  add_own_fields(request, edits);
  const auto set = [this](std::string_view name, std::string_view value) {
    if (name == "host"sv) {
      head_.authority = value;
    } else {
      fields_.push_back({name, value});
    }
  };
  for (const auto& [name, value] : edits.set) set(name, value);
  formatted_.reserve(edits.format.size());
  for (const auto& [name, format] : edits.format) {
    const std::string& value = formatted_.emplace_back(format_header(format, request));
    if (!value.empty()) set(name, value);
  }
  head_.fields = {fields_.data(), fields_.size()};
}

void ForwardedRequest::add_client_fields(const http::Request& request,
                                         const balancer::HeaderEdits& edits) {
  const auto forwards = http::max_forwards(request);
  if (forwards) max_forwards_ = std::to_string(*forwards - 1);
  for (const http::Field& field : request.fields) {
    if (!may_pass(field.name, edits)) continue;
    if (head_.opens_websocket && field.name == "sec-websocket-key"sv) continue;
    if (field.name == "cookie"sv) {
      // RFC 9114 §4.2.1.
      if (!cookies_.empty() && !field.value.empty()) cookies_ += "; ";
      cookies_ += field.value;
    } else if (forwards && field.name == "max-forwards"sv) {
      fields_.push_back({field.name, max_forwards_});
    } else {
      fields_.push_back({field.name, field.value});
    }
  }
  if (!cookies_.empty()) fields_.push_back({"cookie", cookies_});
}

void ForwardedRequest::add_own_fields(const http::Request& request,
                                      const balancer::HeaderEdits& edits) {
  client_ = request.client.address.to_string();
  if (!edits.affects("x-forwarded-for")) fields_.push_back({"X-Forwarded-For", client_});
  if (!edits.affects("x-forwarded-proto")) fields_.push_back({"X-Forwarded-Proto", "https"});
  if (!edits.affects("forwarded")) {
    const bool v4 = request.client.address.is_v4();  // RFC 7239 §6
    forwarded_.reserve(client_.size() + 20);
    forwarded_.append(v4 ? "for=" : "for=\"[").append(client_);
    forwarded_.append(v4 ? ";proto=https" : "]\";proto=https");
    fields_.push_back({"Forwarded", forwarded_});
  }
  if (!edits.affects("via")) fields_.push_back({"Via", names_of(request.http_version).via});
  if (!request.client_certificate.empty() && !edits.affects("client-cert")) {
    certificate_ = ":" + crypto::to_base64(request.client_certificate) + ":";  // RFC 9440 §2.2
    fields_.push_back({"Client-Cert", certificate_});
  }
  // An earlier hop's Early-Data header must be kept (RFC 8470 §5.1).
  if (request.early_data || request.fields.contains("early-data")) {
    fields_.push_back({"Early-Data", "1"});
  }
}

std::optional<FieldViews> forwarded_trailers(const http::Fields& trailers,
                                             const balancer::HeaderEdits& edits) {
  FieldViews kept;
  for (const http::Field& field : trailers) {
    if (!http::is_well_formed(field)) return std::nullopt;
    if (may_pass(field.name, edits)) kept.push_back({field.name, field.value});
  }
  return kept;
}

}  // namespace quicedge::proxy
