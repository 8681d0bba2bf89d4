#include "proxy/compression/encoder.h"

#include <brotli/encode.h>
#include <zstd.h>
#define ZLIB_CONST
#include <zlib.h>

#include "base/handle.h"

namespace quicedge::proxy {
namespace {

// The levels are those at which each is still quick enough for a body that is sent once.
constexpr int kGzipLevel = 4;
constexpr int kBrotliQuality = 4;
constexpr int kZstdLevel = 3;
constexpr int kWindowBits = 17;

using Block = std::array<uint8_t, size_t{16} << 10>;

void check(bool succeeded) {
  if (!succeeded) throw std::bad_alloc();
}

void append(std::string& out, const Block& block, size_t size) {
  out += wire::as_text(wire::Bytes(block).first(size));
}

class GzipEncoder final : public Encoder {
 public:
  GzipEncoder() {
    constexpr int kWithGzipHeader = 16;
    check(deflateInit2(&stream_, kGzipLevel, Z_DEFLATED, MAX_WBITS + kWithGzipHeader, 8,
                       Z_DEFAULT_STRATEGY) == Z_OK);
  }
  ~GzipEncoder() override { deflateEnd(&stream_); }

  void encode(std::string_view input, bool last, std::string& out) override {
    stream_.next_in = wire::as_bytes(input).data();
    stream_.avail_in = input.size();
    Block block;
    do {
      stream_.next_out = block.data();
      stream_.avail_out = block.size();
      deflate(&stream_, last ? Z_FINISH : Z_SYNC_FLUSH);
      append(out, block, block.size() - stream_.avail_out);
    } while (stream_.avail_out == 0);
  }

 private:
  z_stream stream_{};
};

class BrotliEncoder final : public Encoder {
 public:
  BrotliEncoder() {
    check(state_ != nullptr);
    BrotliEncoderSetParameter(state_.get(), BROTLI_PARAM_QUALITY, kBrotliQuality);
    BrotliEncoderSetParameter(state_.get(), BROTLI_PARAM_LGWIN, kWindowBits);
  }

  void encode(std::string_view input, bool last, std::string& out) override {
    const uint8_t* next = wire::as_bytes(input).data();
    for (size_t left = input.size(), size = 1; left > 0 || size > 0;) {
      size_t no_room = 0;
      check(BrotliEncoderCompressStream(state_.get(),
                                        last ? BROTLI_OPERATION_FINISH : BROTLI_OPERATION_FLUSH,
                                        &left, &next, &no_room, nullptr, nullptr));
      size = 0;  // all that there is
      const uint8_t* made = BrotliEncoderTakeOutput(state_.get(), &size);
      out += wire::as_text({made, size});
    }
  }

 private:
  // Brotli exits the process if malloc() fails. So this is the one C library through which
  // an exception passes, at the risk of leaking a block.
  static void* allocate(void* /*opaque*/, size_t size) { return ::operator new(size); }
  static void free(void* /*opaque*/, void* block) { ::operator delete(block); }

  base::Handle<BrotliEncoderState, BrotliEncoderDestroyInstance> state_{
      BrotliEncoderCreateInstance(allocate, free, nullptr)};
};

class ZstdEncoder final : public Encoder {
 public:
  ZstdEncoder() {
    check(context_ != nullptr);
    ZSTD_CCtx_setParameter(context_.get(), ZSTD_c_compressionLevel, kZstdLevel);
    ZSTD_CCtx_setParameter(context_.get(), ZSTD_c_windowLog, kWindowBits);
  }

  void encode(std::string_view input, bool last, std::string& out) override {
    ZSTD_inBuffer source{input.data(), input.size(), 0};
    Block block;
    for (size_t unflushed = 1; unflushed > 0;) {
      ZSTD_outBuffer sink{block.data(), block.size(), 0};
      unflushed =
          ZSTD_compressStream2(context_.get(), &sink, &source, last ? ZSTD_e_end : ZSTD_e_flush);
      check(!ZSTD_isError(unflushed));
      append(out, block, sink.pos);
    }
  }

 private:
  base::Handle<ZSTD_CCtx, ZSTD_freeCCtx> context_{ZSTD_createCCtx()};
};

}  // namespace

std::unique_ptr<Encoder> Encoder::make(balancer::Coding coding) {
  switch (coding) {
    case balancer::Coding::gzip: return std::make_unique<GzipEncoder>();
    case balancer::Coding::brotli: return std::make_unique<BrotliEncoder>();
    case balancer::Coding::zstd: break;
  }
  return std::make_unique<ZstdEncoder>();
}

}  // namespace quicedge::proxy
