#include "proxy/upstream/dns.h"

// Debian 12 has only the calls that later versions deprecate.
#define CARES_NO_DEPRECATED
#include <ares.h>
#include <arpa/nameser.h>
#include <netdb.h>
#include <poll.h>
#include <resolv.h>

#include <list>

#include "base/handle.h"
#include "base/out_of_memory.h"
#include "wire/reader.h"

namespace quicedge::proxy {
namespace {

using balancer::Target;

constexpr size_t kMaxServiceRecords = 1024;

// One name's lookup with c-ares, which reads the system's settings anew for each.
class Lookup {
 public:
  Lookup() {
    ares_options options{.timeout = 2000, .tries = 2};
    options.sock_state_cb_data = this;
    options.sock_state_cb = [](void* self, ares_socket_t socket, int readable, int writable) {
      static_cast<Lookup*>(self)->watch(socket, (readable ? POLLIN : 0) | (writable ? POLLOUT : 0));
    };
    ares_channel channel = nullptr;
    ares_init_options(&channel, &options,
                      ARES_OPT_TIMEOUTMS | ARES_OPT_TRIES | ARES_OPT_SOCK_STATE_CB);
    channel_.reset(channel);
  }

  // Null if no server has answered in time.
  std::optional<balancer::Resolution> run(const std::string& name) {
    if (!channel_) return found_;
    if (wire::service_domain(name).empty()) {
      ask_for_addresses(name, {});
    } else {
      ask_for_service(name);
    }
    while (pending_ > 0) wait();
    if (out_of_memory_) throw std::bad_alloc();
    // Some of the targets would be missing.
    return timed_out_ ? std::nullopt : std::optional(found_);
  }

 private:
  struct Question {
    Lookup& lookup;
    Target target;  // all but the address
  };

  // For the callbacks, out of which nothing may be thrown.
  template <typename Work>
  void guard(Work work) {
    out_of_memory_ |= !base::had_memory_for(work);
  }

  void watch(int socket, int events) {
    std::erase_if(sockets_, [&](const pollfd& each) { return each.fd == socket; });
    if (events != 0) guard([&] { sockets_.push_back({socket, static_cast<short>(events)}); });
  }

  void wait() {
    timeval longest{.tv_sec = 1};
    timeval space{};
    const timeval pause = *ares_timeout(channel_.get(), &longest, &space);
    poll(sockets_.data(), sockets_.size(),
         static_cast<int>(pause.tv_sec * 1000 + pause.tv_usec / 1000 + 1));
    const auto ready =
        std::ranges::find_if(sockets_, [](const pollfd& each) { return each.revents != 0; });
    const pollfd event = ready != sockets_.end() ? *ready : pollfd{};
    ares_process_fd(channel_.get(), (event.revents & ~POLLOUT) != 0 ? event.fd : ARES_SOCKET_BAD,
                    (event.revents & POLLOUT) != 0 ? event.fd : ARES_SOCKET_BAD);
  }

  void on_answer(int status) {
    --pending_;
    timed_out_ |= status == ARES_ETIMEOUT;
  }

  void limit_ttl(int64_t seconds) {
    found_.ttl = std::min<base::Duration>(found_.ttl.value_or(base::Duration::max()),
                                          std::chrono::seconds(seconds));
  }

  void ask_for_addresses(const std::string& host, const Target& target) {
    const ares_addrinfo_hints hints{.ai_flags = ARES_AI_NOSORT, .ai_family = AF_UNSPEC};
    Question& asked = questions_.emplace_back(*this, target);
    ++pending_;
    const auto answered = [](void* argument, int status, int /*timeouts*/, ares_addrinfo* answer) {
      const base::Handle<ares_addrinfo, ares_freeaddrinfo> owner(answer);
      const Question& question = *static_cast<Question*>(argument);
      question.lookup.on_answer(status);
      if (status == ARES_SUCCESS)
        question.lookup.guard([&] { question.lookup.add(*answer, question.target); });
    };
    ares_getaddrinfo(channel_.get(), host.c_str(), nullptr, &hints, answered, &asked);
  }

  void add(const ares_addrinfo& answer, Target target) {
    for (const auto* alias = answer.cnames; alias != nullptr; alias = alias->next) {
      if (alias->ttl > 0) limit_ttl(alias->ttl);
    }
    for (const auto* node = answer.nodes; node != nullptr; node = node->ai_next) {
      target.address = wire::Endpoint::from(*node->ai_addr).address;
      found_.targets.push_back(target);
      limit_ttl(node->ai_ttl);
    }
  }

  void ask_for_service(const std::string& name) {
    ++pending_;
    const auto answered = [](void* argument, int status, int /*timeouts*/, unsigned char* answer,
                             int size) {
      Lookup& self = *static_cast<Lookup*>(argument);
      if (status == ARES_SUCCESS)
        self.guard([&] { self.follow(read_service_records({answer, answer + size})); });
      self.on_answer(status);
    };
    ares_search(channel_.get(), name.c_str(), ns_c_in, ns_t_srv, answered, this);
  }

  void follow(const ServiceRecords& records) {
    if (records.ttl) limit_ttl(*records.ttl);
    for (const auto& [host, target] : records.targets) ask_for_addresses(host + ".", target);
  }

  balancer::Resolution found_;
  std::list<Question> questions_;
  std::vector<pollfd> sockets_;
  size_t pending_ = 0;
  bool timed_out_ = false;
  bool out_of_memory_ = false;
  base::Handle<std::remove_pointer_t<ares_channel>, ares_destroy>
      channel_;  // last: it calls back as it ends
};

}  // namespace

// c-ares's own parser gives no TTL.
ServiceRecords read_service_records(wire::Bytes response) {
  ServiceRecords records;
  ns_msg message;
  if (ns_initparse(response.data(), static_cast<int>(response.size()), &message) != 0) return {};
  ns_rr record;
  for (int i = 0; records.targets.size() < kMaxServiceRecords &&
                  ns_parserr(&message, ns_s_an, i, &record) == 0;
       ++i) {
    // RFC 2181 §8: a TTL with its top bit set counts as zero.
    const uint32_t ttl = record.ttl <= INT32_MAX ? record.ttl : 0;
    records.ttl = std::min(records.ttl.value_or(ttl), ttl);
    wire::Reader data({record.rdata, record.rdlength});
    const uint16_t priority = data.u16();
    const uint16_t weight = data.u16();
    const uint16_t port = data.u16();
    std::array<char, NS_MAXDNAME> host{};
    if (record.type != ns_t_srv || port == 0 || data.empty() ||
        dn_expand(ns_msg_base(message), ns_msg_end(message), data.rest().data(), host.data(),
                  host.size()) < 0 ||
        host[0] == '\0') {
      continue;
    }
    records.targets.emplace_back(
        host.data(),
        Target{.port = port, .priority = priority, .weight = std::max<uint16_t>(weight, 1)});
  }
  return records;
}

balancer::Resolution look_up_name(const std::string& name) {
  auto found = Lookup().run(name);
  if (!found) return {};
  if (!found->targets.empty() || !wire::service_domain(name).empty()) return *found;
  for (const wire::IpAddress& address : system_look_up(name)) found->targets.push_back({address});
  return {.targets = found->targets};
}

std::vector<wire::IpAddress> system_look_up(const std::string& name) {
  const addrinfo hints{.ai_socktype = SOCK_STREAM};
  addrinfo* first = nullptr;
  if (getaddrinfo(name.c_str(), nullptr, &hints, &first) != 0) return {};
  const base::Handle<addrinfo, freeaddrinfo> owner(first);
  std::vector<wire::IpAddress> addresses;
  for (const addrinfo* entry = first; entry != nullptr; entry = entry->ai_next) {
    addresses.push_back(wire::Endpoint::from(*entry->ai_addr).address);
  }
  return addresses;
}

}  // namespace quicedge::proxy
