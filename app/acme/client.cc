#include "app/acme/client.h"

#include <fmt/format.h>

#include <boost/json.hpp>

#include "crypto/encoding.h"

namespace quicedge::app::acme {
namespace {

namespace json = boost::json;
using namespace std::chrono_literals;

constexpr int kMaxBadNonces = 20;
constexpr base::Duration kLongestProcessing = 10min;
constexpr size_t kMaxAuthorizations = 100;
constexpr size_t kMaxDetail = 500;

std::string base64url(std::string_view text) {
  return crypto::to_base64url(wire::as_bytes(text));
}

// Empty if there is none.
std::string text_at(const json::value& value, std::string_view pointer) {
  json::error_code error;
  const json::value* found = value.find_pointer(pointer, error);
  return found != nullptr && found->is_string() ? std::string(found->get_string()) : "";
}

// Null if it is not JSON.
json::value body_of(const Response& response) {
  json::error_code error;
  return json::parse(response.body, error);
}

// RFC 8555 §6.7.
std::string describe(const json::value& problem) {
  const std::string type = text_at(problem, "/type");
  return wire::printable(fmt::format("{} ({})", text_at(problem, "/detail").substr(0, kMaxDetail),
                                     type.substr(type.rfind(':') + 1).substr(0, kMaxDetail)));
}

Response checked(Response response) {
  if (response.status / 100 == 2) return response;
  const json::value problem = body_of(response);
  throw Error(fmt::format("the authority answered {}{}", response.status,
                          problem.is_object() ? ": " + describe(problem) : ""),
              response.retry_after());
}

// With its members in the order that the thumbprint needs.
json::object jwk_of(const crypto::SigningKey& key) {
  const auto [x, y] = key.public_point();
  return {{"crv", "P-256"},
          {"kty", "EC"},
          {"x", crypto::to_base64url(x)},
          {"y", crypto::to_base64url(y)}};
}

}  // namespace

std::optional<base::WallTime> parse_time(const std::string& text) {
  tm time{};
  const char* rest = strptime(text.c_str(), "%Y-%m-%dT%H:%M:%S", &time);
  // From 1970 to 2200, so that the difference of any two fits a Duration.
  if (rest == nullptr || time.tm_year < 70 || time.tm_year > 300) return std::nullopt;
  tm zone{};
  if (strptime(rest + strspn(rest, ".0123456789"), "%z", &zone) == nullptr) return std::nullopt;
  return std::chrono::system_clock::from_time_t(timegm(&time) - zone.tm_gmtoff);
}

std::string thumbprint_of(const crypto::SigningKey& key) {
  return crypto::to_base64url(crypto::sha256(wire::as_bytes(json::serialize(jwk_of(key)))));
}

Client::Client(const Settings& settings, const crypto::SigningKey& account_key,
               std::stop_token stop)
    : settings_(settings),
      key_(account_key),
      https_(settings.tls, std::move(stop)),
      directory_(body_of(checked(https_.fetch("GET", settings.directory)))) {
  if (text_at(directory_, "/newOrder").empty())
    throw Error(settings.directory + " is not an ACME directory");
}

// RFC 8555 §6.2 and §6.5.
Response Client::try_post(const std::string& url, const std::string& payload) {
  for (int tries = 1;; ++tries) {
    if (nonce_.empty())
      nonce_ =
          checked(https_.fetch("HEAD", text_at(directory_, "/newNonce"))).header("replay-nonce");
    json::object header = {{"alg", "ES256"}, {"nonce", std::exchange(nonce_, {})}, {"url", url}};
    if (account_.empty()) {
      header["jwk"] = jwk_of(key_);
    } else {
      header["kid"] = account_;
    }
    const std::string signed_header = base64url(json::serialize(header));
    const wire::Buffer signature =
        key_.sign(wire::as_bytes(signed_header + "." + base64url(payload)));
    const json::object message = {{"protected", signed_header},
                                  {"payload", base64url(payload)},
                                  {"signature", crypto::to_base64url(signature)}};
    Response response = https_.fetch("POST", url, json::serialize(message));
    nonce_ = response.header("replay-nonce");
    const bool bad_nonce =
        response.status == 400 && text_at(body_of(response), "/type").ends_with(":badNonce");
    if (!bad_nonce || tries == kMaxBadNonces) return response;
  }
}

Response Client::post(const std::string& url, const std::string& payload) {
  return checked(try_post(url, payload));
}

// For a key that it knows, the authority gives the existing account (RFC 8555 §7.3.1).
void Client::sign_in() {
  json::object request = {{"termsOfServiceAgreed", true}};
  if (!settings_.contact.empty())
    request["contact"].emplace_array().emplace_back("mailto:" + settings_.contact);
  account_ = post(text_at(directory_, "/newAccount"), json::serialize(request)).header("location");
  if (account_.empty()) throw Error("the authority gave no URL for the account");
}

Response Client::place_order(const std::vector<std::string>& hosts, const std::string& replaces) {
  json::object order;
  json::array& identifiers = order["identifiers"].emplace_array();
  for (const std::string& host : hosts)
    identifiers.push_back(json::object{{"type", "dns"}, {"value", host}});
  const std::string url = text_at(directory_, "/newOrder");
  if (!replaces.empty() && !text_at(directory_, "/renewalInfo").empty()) {
    json::object renewal = order;
    renewal["replaces"] = replaces;
    Response response = try_post(url, json::serialize(renewal));
    // An earlier attempt may have claimed it already (RFC 9773 §5).
    if (response.status / 100 != 4 || response.status == 429) return checked(std::move(response));
  }
  return post(url, json::serialize(order));
}

json::value Client::await(const std::string& url,
                          std::initializer_list<std::string_view> while_in) {
  base::Duration waited{};
  for (base::Duration pause = 100ms;; pause = std::min<base::Duration>(2 * pause, 10s)) {
    const Response response = post(url);
    json::value object = body_of(response);
    if (std::ranges::count(while_in, text_at(object, "/status")) == 0) return object;
    const base::Duration wait = std::max(pause, response.retry_after());
    waited += wait;
    if (waited > kLongestProcessing)
      throw Error("the authority is taking too long", response.retry_after());
    https_.pause(wait);
  }
}

// RFC 8555 §7.5.
void Client::authorize(const std::string& url, const Prepare& prepare) {
  const std::string type = settings_.challenge == Challenge::http ? "http-01" : "tls-alpn-01";
  const auto challenge_in = [&](const json::value& authorization) {
    const json::array& all = authorization.at("challenges").as_array();
    const auto* found = std::ranges::find(
        all, type, [](const json::value& each) { return text_at(each, "/type"); });
    if (found == all.end()) throw Error(fmt::format("the authority offers no {} challenge", type));
    return *found;
  };
  json::value authorization = body_of(post(url));
  const std::string host = text_at(authorization, "/identifier/value");
  if (text_at(authorization, "/status") == "pending") {
    const json::value challenge = challenge_in(authorization);
    prepare(host, text_at(challenge, "/token") + "." + thumbprint_of(key_));
    if (text_at(challenge, "/status") == "pending") post(text_at(challenge, "/url"), "{}");
    authorization = await(url, {"pending"});
  }
  if (text_at(authorization, "/status") == "valid") return;
  json::value challenge = challenge_in(authorization);
  throw Error(fmt::format("the authority could not validate {} by {}: {}", wire::printable(host),
                          type, describe(challenge.as_object()["error"])));
}

// RFC 8555 §7.4.
std::string Client::issue(const std::vector<std::string>& hosts, const crypto::SigningKey& key,
                          const std::string& replaces, const Prepare& prepare) {
  sign_in();
  const Response placed = place_order(hosts, replaces);
  const std::string url = placed.header("location");
  json::value order = body_of(placed);
  const json::array authorizations = order.at("authorizations").as_array();
  if (authorizations.size() > kMaxAuthorizations)
    throw Error("the order has too many authorizations");
  for (const json::value& authorization : authorizations)
    authorize(text_at(authorization, ""), prepare);

  order = await(url, {"pending"});
  if (text_at(order, "/status") == "ready") {
    const json::object request = {{"csr", crypto::to_base64url(key.certificate_request(hosts))}};
    https_.pause(std::min(post(text_at(order, "/finalize"), json::serialize(request)).retry_after(),
                          kLongestProcessing));
    order = await(url, {"ready", "processing"});
  }
  if (text_at(order, "/status") != "valid")
    throw Error("the order has failed: " + describe(order.as_object()["error"]));
  return post(text_at(order, "/certificate")).body;
}

std::optional<Client::Advice> Client::advice_on(const std::string& renewal_id) {
  const std::string url = text_at(directory_, "/renewalInfo");
  if (url.empty() || renewal_id.empty()) return std::nullopt;
  const Response response =
      checked(https_.fetch("GET", url + (url.ends_with('/') ? "" : "/") + renewal_id));
  const json::value info = body_of(response);
  const auto start = parse_time(text_at(info, "/suggestedWindow/start"));
  const auto end = parse_time(text_at(info, "/suggestedWindow/end"));
  if (!start || !end || *end <= *start) return std::nullopt;
  return Advice{*start, *end, response.retry_after()};
}

}  // namespace quicedge::app::acme
