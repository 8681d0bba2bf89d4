#include "app/acme/https.h"

#include <fmt/format.h>
#include <poll.h>

#include "app/embedded.h"
#include "base/background.h"
#include "http/fields.h"
#include "http/h1/client.h"
#include "proxy/upstream/dns.h"
#include "wire/host_name.h"

namespace quicedge::app::acme {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

constexpr base::Duration kConnectTimeout = 10s;
constexpr base::Duration kTimeout = 60s;
constexpr auto kStopCheck = 20ms;
constexpr size_t kMaxBody = size_t{256} << 10;
constexpr uint64_t kLongestWait = 7 * 86'400;  // seconds

struct Collector final : base::Task, http::ResponseReceiver {
  void run() override {}
  size_t response_room() const override { return kMaxBody - response.body.size(); }
  void on_progress() override {}
  void on_body_sent(size_t /*count*/) override {}
  void on_interim(unsigned /*status*/, http::Fields& /*fields*/) override {}
  void on_head(unsigned status, http::Fields& fields) override { response = {status, fields}; }
  void on_response_body(std::string_view data) override { response.body += data; }
  void on_response_end(http::Fields& /*trailers*/) override {}

  Response response;
};

}  // namespace

std::optional<Url> Url::parse(std::string_view text) {
  constexpr std::string_view kScheme = "https://";
  const auto is_visible = [](char c) { return c > ' ' && c <= '~' && c != '#'; };
  if (!text.starts_with(kScheme) || !std::ranges::all_of(text, is_visible)) return std::nullopt;
  text.remove_prefix(kScheme.size());
  const std::string_view authority = text.substr(0, text.find('/'));
  Url url{std::string(authority), wire::canonical_host(authority), 443,
          authority.size() < text.size() ? std::string(text.substr(authority.size())) : "/"};
  if (const size_t colon = authority.rfind(':');
      colon != authority.npos && !authority.ends_with(']')) {
    const uint64_t port = http::parse_number(authority.substr(colon + 1)).value_or(0);
    if (port == 0 || port > UINT16_MAX) return std::nullopt;
    url.port = port;
  }
  if (url.host.starts_with('[') && url.host.ends_with(']'))
    url.host = url.host.substr(1, url.host.size() - 2);
  return wire::IpAddress::parse(url.host) || wire::is_host_name(url.host) ? std::optional(url)
                                                                          : std::nullopt;
}

// Seconds or a date (RFC 9110 §10.2.3).
base::Duration Response::retry_after() const {
  const std::string text = header("retry-after");
  std::optional<uint64_t> seconds = http::parse_number(text);
  if (tm date{};
      !seconds && strptime(text.c_str(), "%a, %d %b %Y %H:%M:%S GMT", &date) != nullptr) {
    seconds = std::max<time_t>(timegm(&date) - time(nullptr), 0);
  }
  return std::chrono::seconds(std::min(seconds.value_or(0), kLongestWait));
}

void Https::pause(base::Duration time) {
  for (const base::Instant until = Clock::now() + time; !stop_.stop_requested();
       std::this_thread::sleep_for(kStopCheck)) {
    if (Clock::now() >= until) return;
  }
  throw Error("it was stopped");
}

std::vector<wire::IpAddress> Https::look_up(const std::string& host) {
  if (const auto address = wire::IpAddress::parse(host)) return {*address};
  base::Background<std::vector<wire::IpAddress>> lookup(
      "lookup", [host] { return proxy::system_look_up(host); });
  while (!lookup.is_finished()) pause(1ms);
  return lookup.take();
}

Response Https::fetch(std::string_view method, const std::string& url, std::string_view body) {
  const auto parsed = Url::parse(url);
  if (!parsed)
    throw Error(fmt::format("the authority gave \"{}\" for an https URL", wire::printable(url)));
  const std::string agent = fmt::format("quicedge/{}", kRelease);
  const std::array<http::Field, 3> fields = {
      {{"User-Agent", agent}, {"Connection", "close"}, {"Content-Type", "application/jose+json"}}};
  const http::RequestHead head{
      .method = method,
      .authority = parsed->authority,
      .target = parsed->target,
      .fields = std::span(fields).first(body.empty() ? 2 : 3),
      .content_length = body.empty() ? std::nullopt : std::optional(body.size()),
      .ended = body.empty()};
  const char* failure = "the name has no address";
  for (const wire::IpAddress& address : look_up(parsed->host)) {
    auto result = fetch_from({address, parsed->port}, *parsed, head, body);
    if (auto* response = std::get_if<Response>(&result)) return std::move(*response);
    failure = std::get<const char*>(result);
  }
  throw Error(fmt::format("cannot connect to {}: {}", parsed->authority, failure));
}

std::variant<Response, const char*> Https::fetch_from(const wire::Endpoint& server, const Url& url,
                                                      const http::RequestHead& head,
                                                      std::string_view body) {
  using Status = http::ClientExchange::Status;
  const wire::ServerAddress address{.endpoint = server};
  Collector collector;
  const auto connections = http::http1_client().make_pool(context_, address, url.host);
  const auto exchange = http::http1_client().make_exchange(context_, head);
  if (!body.empty() && exchange->add_body(body)) exchange->end_request({});
  exchange->begin(*connections, {.tls = &tls_}, collector);
  for (const base::Instant began = Clock::now();; pause({})) {
    context_.poller.collect();
    context_.poller.run_tasks();
    const Status status = exchange->advance(collector);
    if (status == Status::complete) return std::move(collector.response);
    const char* failure = status == Status::failed ? exchange->failure().detail : nullptr;
    if (collector.response_room() == 0) failure = "the response is too long";
    if (Clock::now() - began > (exchange->is_connecting() ? kConnectTimeout : kTimeout))
      failure = "it timed out";
    if (failure != nullptr && !exchange->request_began()) return failure;
    if (failure != nullptr)
      throw Error(fmt::format("no answer from {}: {}", url.authority, failure));
    pollfd events{context_.poller.descriptor(), POLLIN};
    poll(&events, 1, kStopCheck.count());
  }
}

}  // namespace quicedge::app::acme
