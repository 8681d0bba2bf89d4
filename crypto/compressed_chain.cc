#include "crypto/compressed_chain.h"

#include <brotli/encode.h>
#include <zlib.h>

#include "base/handle.h"

namespace quicedge::crypto {
namespace {

// The two above it take milliseconds, and save only a few bytes more.
constexpr int kBrotliQuality = 9;
constexpr int kBrotliWindowBits = 16;

wire::Buffer with_brotli(wire::Bytes message) {
  // Brotli would exit the process if malloc() failed, so its allocator throws.
  const base::Handle<BrotliEncoderState, BrotliEncoderDestroyInstance> state(
      BrotliEncoderCreateInstance([](void*, size_t size) { return operator new(size); },
                                  [](void*, void* block) { operator delete(block); }, nullptr));
  BrotliEncoderSetParameter(state.get(), BROTLI_PARAM_QUALITY, kBrotliQuality);
  BrotliEncoderSetParameter(state.get(), BROTLI_PARAM_LGWIN, kBrotliWindowBits);
  wire::Buffer out(BrotliEncoderMaxCompressedSize(message.size()));
  const uint8_t* from = message.data();
  uint8_t* to = out.data();
  size_t unread = message.size();
  size_t room = out.size();
  BrotliEncoderCompressStream(state.get(), BROTLI_OPERATION_FINISH, &unread, &from, &room, &to,
                              nullptr);
  if (!BrotliEncoderIsFinished(state.get())) throw std::bad_alloc();
  return {out.data(), to};
}

wire::Buffer with_zlib(wire::Bytes message) {
  uLongf size = compressBound(message.size());
  wire::Buffer out(size);
  if (compress2(out.data(), &size, message.data(), message.size(), Z_BEST_COMPRESSION) != Z_OK)
    throw std::bad_alloc();
  return wire::to_buffer(wire::Bytes(out).first(size));
}

}  // namespace

CompressedChain::~CompressedChain() {
  for (const auto& result : results_) delete result.load();
}

wire::Bytes CompressedChain::get(ChainCompression algorithm, wire::Bytes message) const {
  auto& result = results_[static_cast<size_t>(algorithm) - 1];
  const wire::Buffer* known = result.load();
  if (known != nullptr) return *known;
  auto made = std::make_unique<const wire::Buffer>(
      algorithm == ChainCompression::brotli ? with_brotli(message) : with_zlib(message));
  return result.compare_exchange_strong(known, made.get()) ? *made.release() : *known;
}

}  // namespace quicedge::crypto
