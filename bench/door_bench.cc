// The stateless paths, frame in to frame out, beside the plain BoringSSL calls that each would
// need. Every pass goes over 8 MiB of distinct frames, more than the L2 cache holds.
#include <benchmark/benchmark.h>

#include <chrono>

#include "dataplane/frame/builder.h"
#include "dataplane/frame/parser.h"
#include "negotiation/listener.h"
#include "tests/support/flights.h"

namespace quicedge::testing {
namespace {

using namespace dataplane;
using Decision = negotiation::Verdict::Decision;
using Clock = std::chrono::steady_clock;

constexpr size_t kFrames = 4096;
constexpr size_t kSpacing = 2048 + 128;  // as in a pool of mbufs
constexpr size_t kHeaders = kEthernetHeader + kIpv4Header + kUdpHeader;
constexpr size_t kFrameSize = kHeaders + wire::kMinInitialDatagram;
constexpr wire::MacAddress kMac = {2, 0, 0, 0, 0, 10};

Buffer make_frames(bool known_version) {
  const Buffer hello =
      Hello{.parameters = version_information({Version::v1, Version::v2, Version::v1}),
            .padding = 300}
          .bytes();
  Buffer frames(kFrames * kSpacing);
  for (size_t i = 0; i < kFrames; ++i) {
    Buffer frame = Buffer(kHeaders) + Sender{.dcid = integer(i, 8)}.initial(crypto_frame(hello));
    if (!known_version) frame[kHeaders + 1] = 0xaa;
    wire::Path path{path_from().remote, path_from().local, {kMac}};
    path.local.port = 20000 + i;
    write_datagram_headers(frame, {2, 0, 0, 0, 0, 1}, path, {}, UdpChecksum::software);
    std::ranges::copy(frame, &frames[i * kSpacing]);
  }
  return frames;
}

// Replies overwrite their frames, so each pass gets a fresh copy, off the clock.
template <typename Work>
void run_passes(benchmark::State& state, bool known_version, Work on_burst) {
  const Buffer originals = make_frames(known_version);
  Buffer frames;
  while (state.KeepRunningBatch(kFrames)) {
    frames = originals;
    const auto start = Clock::now();
    for (size_t first = 0; first < kFrames; first += kBurst) {
      FrameBurst burst;
      for (size_t i = first; i < first + kBurst; ++i) {
        burst.add({&frames[i * kSpacing], kFrameSize});
        __builtin_prefetch(&frames[i * kSpacing]);
        __builtin_prefetch(&frames[i * kSpacing + 64]);
      }
      if (!on_burst(burst, &frames[first * kSpacing])) return state.SkipWithError("a wrong result");
    }
    state.SetIterationTime(std::chrono::duration<double>(Clock::now() - start).count());
  }
}

void door(benchmark::State& state, Decision expected) {
  const crypto::ClusterSecrets secrets{crypto::ClusterSecret::random()};
  using Retry = negotiation::AdmissionSettings::Retry;
  const negotiation::AdmissionSettings bounds{.retry = expected == Decision::retry ? Retry::always
                                                                                   : Retry::never};
  wire::DropCounters drops;
  crypto::IdIssuer ids(secrets, {1, 0});
  negotiation::Admission admission(bounds, secrets, ids);
  negotiation::Listener listener({}, bounds, drops, &admission);
  const LocalAddresses local(kMac, std::array{path_from().local});
  const BurstParser parse = best_burst_parser();
  const base::Now now{Clock::now(), std::chrono::system_clock::now()};
  std::array<Arrival, kBurst> arrivals;

  run_passes(
      state, expected != Decision::version_negotiation, [&](FrameBurst& burst, uint8_t* frames) {
        parse(local, burst);
        for (size_t i = 0; i < kBurst; ++i)
          read_arrival(frames + i * kSpacing, burst.parsed[i], arrivals[i]);
        for (const negotiation::Admission::Burst retries(admission); Arrival & arrival : arrivals) {
          const auto verdict =
              listener.receive({arrival.path, arrival.ecn, arrival.payload}, arrival.payload, now);
          if (verdict.decision != expected) return false;
          arrival.disposition = Disposition::reply(verdict.reply_size);
        }
        for (size_t i = 0; i < kBurst && expected != Decision::accept; ++i) {
          write_datagram_headers({frames + i * kSpacing, kHeaders + arrivals[i].disposition.value},
                                 kMac, arrivals[i].path, {}, UdpChecksum::software);
        }
        return true;
      });
}

// A token's body under its associated data, and the tag over the pseudo-packet, at their real
// sizes.
void plain_seals(benchmark::State& state) {
  const crypto::Aead token(crypto::Suite::aes128_gcm, Buffer(16, 1));
  const crypto::Aead tag(crypto::Suite::aes128_gcm, wire::kVersions[0].retry_key);
  const crypto::Nonce nonce{};
  std::array<uint8_t, 64> out;
  run_passes(state, true, [&](const FrameBurst& burst, uint8_t* /*frames*/) {
    for (const uint8_t* frame : burst.data) {
      token.seal(nonce, {frame, 47}, {frame + 47, 23}, out.data());
      tag.seal(nonce, {frame, 87}, {}, out.data());
    }
    return true;
  });
}

// The keys and one AEAD pass; no header protection, and nothing is read.
void plain_open(benchmark::State& state) {
  Buffer out(kFrameSize);
  run_passes(state, true, [&](const FrameBurst& burst, uint8_t* /*frames*/) {
    for (const uint8_t* frame : burst.data) {
      const Bytes packet(frame + kHeaders, wire::kMinInitialDatagram);
      const auto keys = crypto::derive_initial_keys_plainly(
          wire::kVersions[0], packet.subspan(6, 8), crypto::Side::client);
      crypto::Aead(keys.suite, keys.key())
          .seal(keys.iv, packet.first(24), packet.subspan(40), out.data());
    }
    return true;
  });
}

BENCHMARK_CAPTURE(door, version_negotiation, Decision::version_negotiation)->UseManualTime();
BENCHMARK_CAPTURE(door, retry, Decision::retry)->UseManualTime();
BENCHMARK(plain_seals)->UseManualTime();
BENCHMARK_CAPTURE(door, first_flight, Decision::accept)->UseManualTime();
BENCHMARK(plain_open)->UseManualTime();

}  // namespace
}  // namespace quicedge::testing

BENCHMARK_MAIN();
