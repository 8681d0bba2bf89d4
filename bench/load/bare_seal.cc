// The baseline for a download: prints the seconds that plain BoringSSL calls take to encrypt 1 MiB,
// in packets of the largest size that the link carries.
#include <openssl/aead.h>

#include <array>
#include <chrono>
#include <cstdio>

int main() {
  constexpr size_t kHeader = 13;
  constexpr size_t kPayload = 1452 - kHeader - 16;
  constexpr size_t kPackets = 1'000'000;
  const std::array<uint8_t, 16> key{};
  std::array<uint8_t, 12> nonce{};
  std::array<uint8_t, 1452> packet{};
  const bssl::UniquePtr<EVP_AEAD_CTX> cipher(
      EVP_AEAD_CTX_new(EVP_aead_aes_128_gcm(), key.data(), key.size(), 16));

  const auto start = std::chrono::steady_clock::now();
  for (size_t i = 0; i < kPackets; ++i) {
    size_t size = 0;
    nonce.back() = i;
    if (EVP_AEAD_CTX_seal(cipher.get(), &packet[kHeader], &size, kPayload + 16, nonce.data(),
                          nonce.size(), &packet[kHeader], kPayload, packet.data(), kHeader) != 1) {
      return 1;
    }
  }
  const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;
  std::printf("%.9f\n", elapsed.count() / (kPackets * kPayload) * (1 << 20));
}
