// Any series of events at a pair of whole workers: frames, sealed Initials, a real client whose
// streams and packets hold anything, passthrough servers, reloads and the passing of time.
#include <map>

#include "app/inspect/frame.h"
#include "crypto/id_issuer.h"
#include "dataplane/frame/layout.h"
#include "tests/fuzz/machine.h"
#include "tests/fuzz/repair.h"
#include "tests/fuzz/target.h"
#include "tests/support/raw_client.h"

namespace quicedge::fuzz {
namespace {

using dataplane::test::Frame;
using wire::Endpoint;

enum Event : uint8_t {
  kFrame,
  kDatagram,
  kInitial,
  kClusterId,
  kCopy,
  kServerAnswers,
  kTime,
  kReload,
  kConnect,
  kRounds,  // this and the rest need a client
  kRequest,
  kStream,
  kCancel,
  kMove,
  kKeyUpdate,
  kForge,
  kEvents
};

// Strangers hear nothing, so only the token of a Retry can prove their addresses.
Frame from_stranger(uint8_t choice) {
  Frame frame = (choice & 1) != 0 ? Frame::v6() : Frame{};
  frame.from.address.octets[15] = 200 + (choice & 2);
  frame.from.port += choice & 12;
  if ((choice & 16) != 0) frame.vlan = 5;
  return frame;
}

bool is_stranger(const wire::IpAddress& address) {
  return address.octets[15] >= 200;
}

Buffer get(const std::string& method, const std::string& path, const FieldList& more = {}) {
  FieldList fields = {
      {":method", method}, {":scheme", "https"}, {":authority", "a.test"}, {":path", path}};
  fields.insert(fields.end(), more.begin(), more.end());
  return headers_frame(fields);
}

// May change the frames of each packet, unknown to the client itself.
std::function<void(wire::MutableBytes)> before_sealing;

void allow_forgery(ngtcp2_callbacks& on) {
  static const ngtcp2_encrypt seal = on.encrypt;
  on.encrypt = [](uint8_t* out, const ngtcp2_crypto_aead* aead, const ngtcp2_crypto_aead_ctx* key,
                  const uint8_t* frames, size_t size, auto... rest) {
    std::memmove(out, frames, size);
    if (before_sealing) before_sealing({out, size});
    return seal(out, aead, key, out, size, rest...);
  };
}

class World {
 public:
  explicit World(uint8_t settings) : machine_(settings, [this](Bytes frame) { on_wire(frame); }) {
    for (const uint8_t server : {100, 101}) {
      Frame answer;
      answer.from.address.octets[15] = answer.from_mac[5] = server;
      machine_.receive(answer.arp(2), 0);
    }
    machine_.pass({});
  }

  void play(Choices& choices) {
    const uint8_t byte = choices.byte();
    const auto event = static_cast<Event>(byte % kEvents);
    queue_ = byte >> 4;
    const uint8_t choice = choices.byte();
    event < kRounds ? play_network(event, choice, choices) : play_client(event, choice, choices);
    if (byte < 0x80) machine_.pass({});  // or else the next frame shares the burst
  }

  // Whatever has happened, a new client is served, and silence then empties every table.
  void finish() {
    client_.reset();
    machine_.pass({});
    machine_.reload(0);
    machine_.pass(4min);
    REQUIRE(machine_.holds_nothing());
    if (drained_) return;
    connect(0);
    for (int i = 0; i < 2; ++i) round(0);
    const int64_t id = client_->send(get("GET", "/"));
    for (int i = 0; i < 2; ++i) round(0);
    REQUIRE(client_->responses[id].ended && client_->responses[id].body() == text("ok"));
    machine_.pass(1min);
    REQUIRE(machine_.holds_nothing());
  }

 private:
  void play_network(Event event, uint8_t choice, Choices& choices) {
    Frame frame = from_stranger(choice);
    switch (event) {
      case kFrame: return arrive(repaired(choices.run(), choice));
      case kTime: return machine_.pass(choice * (choice % 4 == 0 ? 50ms : 1ms));
      case kConnect: return connect(choice);
      case kReload:
        drained_ |= choice == 0xff;
        return choice == 0xff ? machine_.drain() : machine_.reload(choice);
      case kInitial: frame.payload = initial(frame.from, choices); break;
      case kClusterId: {
        crypto::IdIssuer ids({Machine::secret()}, {choices.byte() % 4U, choices.byte()});
        frame.payload =
            Buffer{0x40} + wire::to_buffer(ids.issue().bytes()) + Buffer(choices.byte());
        break;
      }
      case kCopy: {
        if (seen_.empty()) return;
        frame.payload = seen_[seen_.size() - 1 - choices.byte() % seen_.size()];
        if (choice >= 0x80) frame.from = client_address_;
        const size_t place = choices.byte() % frame.payload.size();
        frame.payload[place] ^= choices.byte();
        break;
      }
      case kServerAnswers: frame = to_server_.reversed(); [[fallthrough]];
      default:
        frame.payload = wire::to_buffer(choices.short_run());
        if (choice >= 0x80) frame.payload.resize(choice >= 0xe0 ? 1473 : 1200);
    }
    arrive(frame.bytes());
  }

  Buffer initial(const Endpoint& from, Choices& choices) {
    const uint8_t how = choices.byte();
    Sender sender{(how & 1) != 0 ? Version::v2 : Version::v1, Buffer(8, how & 2)};
    sender.number = ++initials_;
    if ((how & 4) != 0 && retries_.contains(from)) {
      std::tie(sender.dcid, sender.token) = retries_[from];
      allowance_[from.address] = INT32_MAX;
    }
    if ((how & 8) != 0) sender.scid.clear();
    Hello hello{choices.one_of({"a.test", "nat.test", "dsr.test"})};
    hello.scid = sender.scid;
    if ((how & 16) != 0) {
      hello.parameters = version_information({sender.version, Version::v2, Version::v1});
    }
    const Buffer message = hello.bytes();
    const Buffer frames = wire::to_buffer(choices.short_run());
    switch (how >> 5) {
      case 1: return sender.initial(crypto_frame(message, 0, 50) + frames);
      case 2: return sender.initial(frames + crypto_frame(message, 40));
      case 3: return sender.initial(frames);
      case 4: return sender.initial(crypto_frame(message)) + sender.initial(frames + Buffer(1), 0);
      case 5: return sender.initial(crypto_frame(message)) + frames;
      case 6: return sender.zero_rtt();
      default: return sender.initial(crypto_frame(message) + frames);
    }
  }

  void connect(uint8_t choice) {
    ngtcp2_transport_params parameters = RawClient::usual_parameters();
    if ((choice & 1) != 0) parameters.initial_max_stream_data_bidi_local = 10;
    if ((choice & 2) != 0) parameters.initial_max_data = 60;
    if ((choice & 4) != 0) parameters.initial_max_stream_data_uni = 1;
    if ((choice & 8) != 0) parameters.max_idle_timeout = 100 * NGTCP2_MILLISECONDS;
    const wire::VersionList both = {Version::v2, Version::v1};
    client_address_ = {Frame{}.from.address, static_cast<uint16_t>(40'000 + ++clients_)};
    const engine::ClientSettings settings{
        {client_address_, Frame{}.to}, "a.test", {"h3"}, {both, both[(choice & 16) == 0], both}};
    client_.emplace(settings, machine_.now(), parameters, allow_forgery);
    to_client_.clear();
    streams_.clear();
    wrote_finished_ = false;
    for (int i = 0; i < (choice >> 5); ++i) round(0);
  }

  void play_client(Event event, uint8_t choice, Choices& choices) {
    if (!client_ || client_->closed) return;
    ngtcp2_conn* quic = client_->quic();
    const int64_t old = streams_.empty() ? -1 : streams_[(choice >> 3) % streams_.size()];
    const bool fin = (choice & 1) != 0;
    switch (event) {
      case kRequest: {
        FieldList more;
        if ((choice & 4) != 0) more = {{"content-length", std::to_string(choices.byte())}};
        if ((choice & 8) != 0) more.emplace_back("x", std::string(8 * choices.byte(), 'y'));
        open(get(choices.one_of({"GET", "POST", "HEAD"}), (choice & 2) != 0 ? "/long" : "/", more),
             fin, true);
        break;
      }
      case kStream:
        if ((choice & 2) == 0) {
          open(wire::to_buffer(choices.short_run()), fin, (choice & 4) == 0);
        } else if (old >= 0) {
          client_->append(old, wire::to_buffer(choices.short_run()), fin);
        }
        break;
      case kCancel:
        if (fin && old >= 0) ngtcp2_conn_shutdown_stream_write(quic, 0, old, 0x10c);
        if ((choice & 2) != 0 && old >= 0) ngtcp2_conn_shutdown_stream_read(quic, 0, old, 0x10c);
        client_->reads = (choice & 4) == 0;
        break;
      case kMove:
        client_address_.port = 40'000 + choice % 4;
        client_address_.address.octets[15] = 1 + choice / 128;
        break;
      case kKeyUpdate:
        if (wrote_finished_) {
          ngtcp2_conn_initiate_key_update(quic, engine::to_ngtcp2(machine_.now()));
        }
        break;
      case kForge: return forge(choices.short_run(), choice);
      default: return round(choice);
    }
    if (queue_ < 8) round(0);
  }

  void open(Buffer bytes, bool fin, bool bidirectional) {
    const int64_t id = client_->send(std::move(bytes), fin, bidirectional);
    if (id >= 0) streams_.push_back(id);
  }

  // Any QUIC frames, under the client's keys and in the place of those in one of its next packets.
  void forge(Bytes frames, uint8_t choice) {
    if (client_->connected()) {
      // A reserved type of stream, only to make a packet that is long enough.
      Buffer filler = Buffer{0x21} + Buffer(frames.size());
      if (filler_ < 0 || filler_client_ != clients_) {
        filler_ = client_->send(std::move(filler), false, false);
        filler_client_ = clients_;
      } else {
        client_->append(filler_, std::move(filler));
      }
    }
    before_sealing = [frames, skip = choice % 2](wire::MutableBytes own) mutable {
      if (skip-- != 0) return;
      std::ranges::fill(own, 0);
      std::ranges::copy(Choices(frames).bytes(own.size()), own.begin());
    };
    round(0);
    before_sealing = nullptr;
  }

  // One round trip. The bits of `fate` lose, repeat and reorder datagrams.
  void round(uint8_t fate) {
    wrote_finished_ = client_->connected();
    std::vector<Buffer> datagrams;
    for (Buffer next; datagrams.size() < 32 && !(next = client_->write(machine_.now())).empty();) {
      datagrams.push_back(next);
      seen_.push_back(next);
    }
    for (Buffer& datagram : shuffled(std::move(datagrams), fate)) {
      arrive(Frame{.from = client_address_, .ecn = 2, .payload = std::move(datagram)}.bytes());
    }
    machine_.pass(5ms);
    for (const Buffer& datagram : shuffled(std::exchange(to_client_, {}), fate >> 4)) {
      if (!client_->closed) client_->receive(datagram, machine_.now());
    }
  }

  static std::vector<Buffer> shuffled(std::vector<Buffer> datagrams, uint8_t fate) {
    if ((fate & 1) != 0 && !datagrams.empty()) datagrams.erase(datagrams.begin());
    if ((fate & 2) != 0 && !datagrams.empty()) datagrams.push_back(Buffer(datagrams.front()));
    if ((fate & 4) != 0) std::ranges::reverse(datagrams);
    if ((fate & 8) != 0) datagrams.resize(datagrams.size() / 2);
    return datagrams;
  }

  void arrive(const Buffer& frame) {
    if (const auto datagram = app::find_datagram(1, frame)) {
      allowance_[datagram->source.address] += 3 * datagram->size;
      // A passthrough server answers for its own amplification.
      if (datagram->destination.port != 443) passed_back_ += datagram->size;
      if (datagram->size > 0 && datagram->source != client_address_) {
        seen_.push_back(wire::to_buffer(datagram->payload));
      }
    }
    all_sound_ = all_sound_ && repaired(frame, kChecksums) == frame;
    machine_.receive(frame, queue_);
  }

  void on_wire(Bytes frame) {
    REQUIRE(dataplane::sender_of(frame.data()).mac == dataplane::test::kOurMac);
    REQUIRE(frame.size() <= 18 + 1500);
    REQUIRE(!all_sound_ || wire::equal(repaired(frame, kChecksums), frame));
    const auto datagram = app::find_datagram(1, frame);
    if (!datagram) return;
    REQUIRE(datagram->payload.size() == datagram->size);
    const Endpoint& to = datagram->destination;
    if (frame[5] >= 100 && datagram->source.port != 443) {
      to_server_ = {.from = datagram->source, .to = to};
      std::swap(to_server_.from_mac, to_server_.to_mac);
    }
    if (to == client_address_) to_client_.push_back(wire::to_buffer(datagram->payload));
    if (!is_stranger(to.address)) return;

    // RFC 9000 §8.1.
    REQUIRE((allowance_[to.address] -= datagram->size) + passed_back_ >= 0);
    const auto packet = wire::read_long_packet(datagram->payload);
    if (!packet || packet->type != wire::PacketType::retry) return;
    const Bytes rest = wire::read_invariants(datagram->payload)->rest;
    retries_[to] = {wire::to_buffer(packet->scid),
                    wire::to_buffer(rest.first(rest.size() - std::min<size_t>(rest.size(), 16)))};
  }

  unsigned queue_ = 0;
  bool drained_ = false;
  bool all_sound_ = true;  // a wrong checksum is passed on wrong
  uint32_t initials_ = 0;
  std::vector<Buffer> seen_;  // datagrams, lost ones too
  std::map<wire::IpAddress, int64_t> allowance_;
  int64_t passed_back_ = 0;
  std::map<Endpoint, std::pair<Buffer, Buffer>> retries_;  // the ID and the token
  Frame to_server_;                                        // the latest through NAT

  std::optional<RawClient> client_;
  bool wrote_finished_ = false;  // ngtcp2 asserts it at a key update
  unsigned clients_ = 0;
  Endpoint client_address_;
  std::vector<Buffer> to_client_;
  std::vector<int64_t> streams_;
  int64_t filler_ = -1;
  unsigned filler_client_ = 0;

  Machine machine_;  // last, since it sends to the end
};

void check(Bytes input) {
  Choices choices(input);
  World world(choices.byte());
  for (int events = 0; events < 48 && !choices.empty(); ++events) world.play(choices);
  world.finish();
}

Seeds seeds() {
  const auto event = [](Event kind, uint8_t choice, const Buffer& more = {}) {
    return Buffer{kind, choice} + more;
  };
  const auto with = [&](Event kind, uint8_t choice, const Buffer& bytes) {
    return event(kind, choice, prefixed(1, bytes));
  };
  const Buffer connected = event(kConnect, 0x60) + with(kStream, 4, hex("000400"));
  const Buffer rounds = event(kRounds, 0x10) + event(kTime, 41) + event(kRounds, 0x42);
  const Buffer download = event(kRequest, 3, {0});
  const Buffer id = hex("0507aabbccdd0102");
  Seeds all = {
      hex("00") + connected + download + rounds + event(kKeyUpdate, 0) + event(kMove, 129) + rounds,
      hex("04") + event(kConnect, 0x91) + event(kRequest, 6, {3, 1}) +
          with(kStream, 2, hex("0003616263")) + with(kStream, 3, headers_frame({{"t", "1"}})),
      hex("01") + connected + event(kRequest, 6, {1, 1}) + with(kStream, 11, hex("00026162")) +
          download + event(kCancel, 19) + event(kReload, 0xff) + rounds,
      hex("02") + connected + with(kStream, 4, hex("023fe11f41780179")) +
          with(kStream, 1,
               h3_frame(1, hex("0200d1d7c1500161"
                               "80"))) +
          with(kStream, 4, hex("03")) + with(kStream, 2, hex("800f07000400753d31")) +
          with(kStream, 2, hex("070100")),
      hex("00") + connected + with(kStream, 2, hex("800f07000400")) + with(kStream, 2, text("u=1")),
      hex("00") + connected + download + event(kRounds, 1) + event(kCopy, 0, {0, 0, 0}) + rounds,
      hex("00") + event(kConnect, 0x20) + with(kForge, 1, hex("06000401000000")) + rounds,
      hex("0c") + event(kInitial, 0, hex("100000")) + event(kInitial, 0, hex("140000")) +
          event(kInitial, 1, hex("210000")) + event(kClusterId, 0, {1, 1, 40}),
      hex("00") + event(kInitial, 0, hex("c00000")) + event(kInitial, 0, hex("400000")) +
          event(kInitial, 0, hex("200000")) + event(kTime, 40) +
          with(kDatagram, 0x80, hex("c01a2a3a4a0101")),
      hex("80") + event(kInitial, 0, hex("000100")) +
          with(kServerAnswers, 0, hex("e000000001025c1d") + prefixed(1, id) + Buffer(9)) +
          with(kDatagram, 0, hex("40") + id + Buffer(20)) +
          with(kDatagram, 2, hex("40") + id + Buffer(20)) + event(kReload, 0x81) + event(kTime, 8),
      hex("81") + event(kInitial, 0, hex("000200")) + event(kClusterId, 0, {2, 0, 40}) +
          with(kDatagram, 0, hex("e000000001") + prefixed(1, id) + hex("025c1d01ff")) +
          event(kFrame, 7, prefixed(2, Frame{}.arp(1))) +
          event(kFrame, 7, prefixed(2, Frame::v6().bytes()))};
  // One frame of each kind that changes a connection (RFC 9000 §19).
  for (const char* frames : {"04000005", "050300", "0b0003010100", "1a0102030405060708", "1900",
                             "18050004aabbccdd00112233445566778899aabbccddeeff", "1d000000",
                             "11004fff104fff1210", "0200000000", "06000118", "0f04050161"}) {
    all.push_back(hex("00") + connected + download + with(kForge, 0, hex(frames)) + rounds);
  }
  return all;
}

const Target kTarget("worker", check, seeds);

}  // namespace
}  // namespace quicedge::fuzz
