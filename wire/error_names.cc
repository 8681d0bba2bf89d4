#include "wire/error_names.h"

#include <fmt/format.h>
#include <algorithm>
#include <array>

namespace quicedge::wire {

namespace {

// RFC 9000 §20.1 and RFC 9368 §10.2, from 0.
constexpr std::array kTransport = {"NO_ERROR",
                                   "INTERNAL_ERROR",
                                   "CONNECTION_REFUSED",
                                   "FLOW_CONTROL_ERROR",
                                   "STREAM_LIMIT_ERROR",
                                   "STREAM_STATE_ERROR",
                                   "FINAL_SIZE_ERROR",
                                   "FRAME_ENCODING_ERROR",
                                   "TRANSPORT_PARAMETER_ERROR",
                                   "CONNECTION_ID_LIMIT_ERROR",
                                   "PROTOCOL_VIOLATION",
                                   "INVALID_TOKEN",
                                   "APPLICATION_ERROR",
                                   "CRYPTO_BUFFER_EXCEEDED",
                                   "KEY_UPDATE_ERROR",
                                   "AEAD_LIMIT_REACHED",
                                   "NO_VIABLE_PATH",
                                   "VERSION_NEGOTIATION_ERROR"};

// RFC 9114 §8.1, from 0x100.
constexpr std::array kHttp3 = {"H3_NO_ERROR",
                               "H3_GENERAL_PROTOCOL_ERROR",
                               "H3_INTERNAL_ERROR",
                               "H3_STREAM_CREATION_ERROR",
                               "H3_CLOSED_CRITICAL_STREAM",
                               "H3_FRAME_UNEXPECTED",
                               "H3_FRAME_ERROR",
                               "H3_EXCESSIVE_LOAD",
                               "H3_ID_ERROR",
                               "H3_SETTINGS_ERROR",
                               "H3_MISSING_SETTINGS",
                               "H3_REQUEST_REJECTED",
                               "H3_REQUEST_CANCELLED",
                               "H3_REQUEST_INCOMPLETE",
                               "H3_MESSAGE_ERROR",
                               "H3_CONNECT_ERROR",
                               "H3_VERSION_FALLBACK"};

// RFC 9204 §6, from 0x200.
constexpr std::array kQpack = {"QPACK_DECOMPRESSION_FAILED", "QPACK_ENCODER_STREAM_ERROR",
                               "QPACK_DECODER_STREAM_ERROR"};

// RFC 8446 §6.
using Alert = std::pair<uint64_t, const char*>;
constexpr std::array kAlerts =
    std::to_array<Alert>({{10, "unexpected_message"},      {20, "bad_record_mac"},
                          {40, "handshake_failure"},       {42, "bad_certificate"},
                          {43, "unsupported_certificate"}, {44, "certificate_revoked"},
                          {45, "certificate_expired"},     {46, "certificate_unknown"},
                          {47, "illegal_parameter"},       {48, "unknown_ca"},
                          {49, "access_denied"},           {50, "decode_error"},
                          {51, "decrypt_error"},           {70, "protocol_version"},
                          {71, "insufficient_security"},   {80, "internal_error"},
                          {90, "user_canceled"},           {109, "missing_extension"},
                          {110, "unsupported_extension"},  {112, "unrecognized_name"},
                          {115, "unknown_psk_identity"},   {116, "certificate_required"},
                          {120, "no_application_protocol"}});

}  // namespace

std::string transport_error_name(uint64_t code) {
  if (code < kTransport.size()) return kTransport[code];
  if (!is_tls_alert(code)) return fmt::format("{:#x}", code);
  const auto* alert = std::ranges::find(kAlerts, code & 0xff, &Alert::first);
  if (alert == kAlerts.end()) return fmt::format("CRYPTO_ERROR (alert {})", code & 0xff);
  return fmt::format("CRYPTO_ERROR ({})", alert->second);
}

std::string http3_error_name(uint64_t code) {
  if (code - 0x100 < kHttp3.size()) return kHttp3[code - 0x100];
  if (code - 0x200 < kQpack.size()) return kQpack[code - 0x200];
  return fmt::format("{:#x}", code);
}

}  // namespace quicedge::wire
