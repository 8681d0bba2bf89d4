#include "crypto/ticket.h"

#include "crypto/random.h"
#include "wire/reader.h"
#include "wire/writer.h"

namespace quicedge::crypto {
namespace {

constexpr uint8_t kFormat = 1;

uint32_t epoch_of(base::WallTime time) {
  return static_cast<uint32_t>(time.time_since_epoch() / kTicketEpoch);
}

}  // namespace

const Aead& TicketKeys::cipher(const ClusterSecret& secret, uint32_t epoch) {
  if (source_ != std::pair(secret, epoch)) {
    std::array<uint8_t, 32> key;
    secret.derive("ticket", epoch, key);
    cipher_.emplace(Suite::aes256_gcm, key);
    source_ = {secret, epoch};
  }
  return *cipher_;
}

void TicketKeys::seal(const ClusterSecrets& secrets, wire::Bytes binding, wire::Bytes session,
                      base::WallTime now, uint8_t* out) {
  wire::Writer writer({out, session.size() + kTicketOverhead});
  const wire::MutableBytes body(out + kTicketOverhead - kTagSize, session.size());
  wire::move_bytes(session, body.data());
  writer.u8(kFormat);
  writer.u32(epoch_of(now));
  const wire::MutableBytes nonce = writer.claim(Nonce{}.size());
  fill_random(nonce);
  cipher(secrets.front(), epoch_of(now)).seal(nonce, binding, body, body.data());
}

bool TicketKeys::open(const ClusterSecrets& secrets, wire::Bytes binding, wire::Bytes ticket,
                      base::WallTime now, base::Duration lifetime, uint8_t* out) {
  // A failed decryption zeroes `out`.
  const wire::Buffer copy = out == ticket.data() ? wire::to_buffer(ticket) : wire::Buffer();
  wire::Reader reader(copy.empty() ? ticket : copy);
  const uint8_t format = reader.u8();
  const uint32_t epoch = reader.u32();
  const wire::Bytes nonce = reader.bytes(Nonce{}.size());
  if (!reader.ok() || format != kFormat) return false;
  if (epoch < epoch_of(now - lifetime) || epoch > epoch_of(now) + 1) return false;
  return std::ranges::any_of(secrets, [&](const ClusterSecret& secret) {
    return cipher(secret, epoch).open(nonce, binding, reader.rest(), out);
  });
}

}  // namespace quicedge::crypto
