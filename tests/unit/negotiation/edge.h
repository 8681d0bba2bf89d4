#pragma once

#include <gtest/gtest.h>

#include "negotiation/listener.h"
#include "tests/support/flights.h"
#include "wire/reader.h"

namespace quicedge::testing {

using namespace std::chrono_literals;
using negotiation::Verdict;
using Decision = Verdict::Decision;
using wire::Drop;
using wire::TransportError;

// A listener set up as in a worker. As there, each reply overwrites the received datagram.
struct Edge {
  explicit Edge(const negotiation::VersionSets& versions = {},
                const negotiation::AdmissionSettings& bounds = {}, char secret = '1')
      : secrets{*crypto::ClusterSecret::parse(std::string(64, secret))},
        admission(bounds, secrets, ids),
        listener(versions, bounds, drops, &admission) {}

  Verdict send(const Buffer& datagram) {
    reply = datagram;
    Verdict verdict = listener.receive({path, {}, reply}, reply, now);
    reply.resize(verdict.reply_size);
    return verdict;
  }

  // All but the last must leave the flight incomplete.
  Verdict send(const std::vector<Buffer>& datagrams) {
    for (size_t i = 0; i + 1 < datagrams.size(); ++i) {
      EXPECT_EQ(send(datagrams[i]).decision, Decision::incomplete) << "datagram " << i;
    }
    return send(datagrams.back());
  }

  Verdict send(const Hello& hello, Sender sender = {}) {
    return send(sender.flight(hello.bytes()));
  }

  // The error code in the reply, as its client would read it.
  TransportError close_code(const Sender& sender = {}) const {
    const wire::LongPacket packet = wire::read_long_packet(reply).value();
    EXPECT_EQ(packet.spec->version, sender.version);
    EXPECT_EQ(wire::to_buffer(packet.dcid), sender.scid);
    Buffer scratch(reply.size());
    wire::Reader frames(crypto::InitialKeys(*packet.spec, sender.dcid, crypto::Side::server)
                            .open(packet, 0, scratch)
                            .value()
                            .frames);
    EXPECT_EQ(frames.u8(), 0x1c);
    return TransportError{frames.varint()};
  }

  // The sender of the Initial that answers the Retry packet in the reply.
  Sender after_retry(Sender sender = {}) const {
    const wire::Invariants header = wire::read_invariants(reply).value();
    sender.dcid = wire::to_buffer(header.scid);
    sender.token = wire::to_buffer(header.rest.first(header.rest.size() - crypto::kTagSize));
    return sender;
  }

  void pass(base::Duration time) {
    now.steady += time;
    now.wall += time;
    listener.expire(now.steady);
  }

  crypto::ClusterSecrets secrets;
  wire::DropCounters drops;
  crypto::IdIssuer ids{secrets, {1, 0}};
  negotiation::Admission admission;
  negotiation::Listener listener;
  wire::Path path = path_from();
  base::Now now{base::Instant{1000s}, base::WallTime{1'800'000'000s}};
  Buffer reply;
};

}  // namespace quicedge::testing
