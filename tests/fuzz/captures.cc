// What `quicedge inspect` reads: capture files, the link layers within, and any series of
// datagrams.
#include <sys/mman.h>
#include <unistd.h>

#include "app/inspect/attempts.h"
#include "app/inspect/capture.h"
#include "base/descriptor.h"
#include "tests/fuzz/target.h"
#include "tests/unit/dataplane/frames.h"

namespace quicedge::fuzz {
namespace {

class Inspection {
 public:
  ~Inspection() {
    attempts_.finish();
    REQUIRE(reported_ <= datagrams_);
  }

  void add(int link_type, Bytes bytes, base::Duration time) {
    const Buffer frame = wire::to_buffer(bytes);
    const auto datagram = app::find_datagram(link_type, frame);
    if (!datagram) return;
    REQUIRE(app::is_known_link(link_type) && lies_within(datagram->payload, frame));
    REQUIRE(datagram->payload.size() <= datagram->size);
    ++datagrams_;
    attempts_.add(*datagram, time);
  }

 private:
  void report(const app::Finding& finding) {
    ++reported_;
    REQUIRE(is_printable_ascii(to_json(finding)) && is_printable_ascii(to_table_row(finding)));
    REQUIRE(finding.negotiated.has_value() == (finding.decision == app::Finding::Decision::accept));
  }

  size_t datagrams_ = 0;
  size_t reported_ = 0;
  app::Attempts attempts_{{}, {}, nullptr, [this](const auto& finding) { report(finding); }};
};

void check_file(Bytes content, Inspection& inspection) {
  const base::Descriptor file(memfd_create("capture", MFD_CLOEXEC));
  REQUIRE(write(file.get(), content.data(), content.size()) == std::ssize(content));
  app::Input input("/proc/self/fd/" + std::to_string(file.get()));
  std::optional<app::Capture> capture;
  try {
    capture.emplace(input);
  } catch (const std::runtime_error& error) {
    return REQUIRE(error.what()[0] != '\0');
  }
  while (const auto frame = capture->next()) {
    inspection.add(frame->link_type, frame->bytes, frame->time);
  }
  REQUIRE(input.position() <= content.size());
}

void check(Bytes input) {
  Choices choices(input);
  Inspection inspection;
  const uint8_t choice = choices.byte();
  if (choice == 0) return check_file(choices.rest(), inspection);
  if (choice == 1) {
    const auto link_type = static_cast<int>(choices.number(2));
    return inspection.add(link_type, choices.rest(), {});
  }
  // Sealed, since a mutated capture holds no Initial that opens.
  base::Duration time{};
  for (int count = 0; count < 16 && !choices.empty(); ++count) {
    const uint8_t how = choices.byte();
    Sender sender{(how & 1) != 0 ? Version::v2 : Version::v1, Buffer(8, how & 2)};
    sender.token.resize(how & 4);
    const Buffer bytes = wire::to_buffer(choices.run());
    dataplane::test::Frame frame{.payload = (how & 8) != 0 ? bytes : sender.initial(bytes)};
    if ((how & 16) != 0) frame = frame.reversed();
    inspection.add(1, frame.bytes(), time += 2s * (how >> 5));
  }
}

Seeds seeds() {
  const Buffer frame = dataplane::test::Frame{.payload = Sender{}.zero_rtt()}.bytes();
  const Buffer ip = wire::to_buffer(Bytes(frame).subspan(14));
  const auto block = [](uint32_t type, Buffer body) {
    body.resize((body.size() + 3) / 4 * 4);
    return integer(type, 4) + integer(body.size() + 12, 4) + body + integer(body.size() + 12, 4);
  };
  const Buffer pcapng = block(0x0a0d0d0a, hex("1a2b3c4d00010000ffffffffffffffff")) +
                        block(1, hex("0001000000000000")) +
                        block(6, Buffer(12) + integer(frame.size(), 4) + prefixed(4, frame)) +
                        block(3, prefixed(4, frame));
  const Buffer size = {static_cast<uint8_t>(pcapng.size()),
                       static_cast<uint8_t>(pcapng.size() >> 8)};
  const Buffer stored = size + Buffer{uint8_t(~size[0]), uint8_t(~size[1])} + pcapng;
  const Buffer hello = crypto_frame(Hello{}.bytes());
  Seeds all = {Buffer{0} + pcapng,
               hex("001f8b080000000000000301") + stored,
               hex("010001") + dataplane::test::Frame::v6().bytes(),
               hex("010065") + ip,
               hex("01000002000000") + ip,
               hex("010071") + Buffer(14) + hex("0800") + ip,
               hex("0200") + prefixed(2, hello) + hex("18") +
                   prefixed(2, hex("c000000000025c1d080000000000000000") + hex("6b3343cf")) +
                   hex("01") + prefixed(2, hello)};
  for (const Buffer& capture : project_files("tests/e2e/captures", ".pcap")) {
    all.push_back(Buffer{0} + wire::to_buffer(Choices(capture).bytes(4095)));
  }
  return all;
}

const Target kTarget("captures", check, seeds);

}  // namespace
}  // namespace quicedge::fuzz
