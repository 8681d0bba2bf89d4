#include "negotiation/retry_batch.h"

#include <utility>

#include "crypto/initial.h"

namespace quicedge::negotiation {

size_t RetryBatch::add(const Order& order, crypto::TokenCodec& tokens, base::WallTime now,
                       wire::MutableBytes out) {
  if (count_ == pending_.size()) finish();
  Pending& retry = pending_[count_];
  const wire::Bytes original_dcid = order.token.original_dcid.bytes();
  wire::Writer head(retry.space);
  head.prefixed8(original_dcid);
  head.u8(order.spec.first_byte(wire::PacketType::retry) | 0x0f);
  head.u32(static_cast<uint32_t>(order.spec.version));
  head.prefixed8(order.client_scid);
  head.prefixed8(order.retry_scid);
  wire::Writer token(std::span(retry.space).subspan(head.size()));
  tokens.write(order.token, order.client, order.retry_scid, now, token, retry.token);

  retry.pseudo_packet = wire::Bytes(retry.space).first(head.size() + token.size());
  const size_t size = retry.pseudo_packet.size() - 1 - original_dcid.size() + crypto::kTagSize;
  if (size > out.size()) return 0;
  retry.spec = &order.spec;
  retry.out = out.first(size);
  ++count_;
  return size;
}

void RetryBatch::finish() {
  const auto all = std::span(pending_).first(std::exchange(count_, 0));
  for (const Pending& retry : all) retry.token.seal();
  for (const Pending& retry : all) {
    const size_t untagged = retry.out.size() - crypto::kTagSize;
    wire::move_bytes(retry.pseudo_packet.last(untagged), retry.out.data());
    crypto::write_retry_tag(*retry.spec, retry.pseudo_packet, &retry.out[untagged]);
  }
}

}  // namespace quicedge::negotiation
