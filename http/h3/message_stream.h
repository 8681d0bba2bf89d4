#pragma once

#include <boost/intrusive/list_hook.hpp>

#include "http/h3/frame_reader.h"
#include "http/h3/message.h"
#include "http/h3/send_stream.h"

namespace quicedge::http::h3 {

class Session;

// A request stream in either role. It checks that what it reads is one message (RFC 9114 §4.1):
// a head, a body of the declared length, and perhaps trailers. A fault of the message resets this
// stream alone.
class MessageStream : public SendStream {
 public:
  MessageStream(Session& session, engine::StreamId id);
  virtual ~MessageStream();

  void receive(wire::Bytes data, bool fin);
  virtual void on_peer_reset(uint64_t error) = 0;
  // A write has met STOP_SENDING.
  virtual void on_peer_stopped_reading() = 0;
  // Resets our half with `error`. The next maintain() stops the peer's half.
  void reset(uint64_t error);
  // Called outside the engine's callbacks, after Session::schedule().
  virtual void maintain() = 0;

  mutable boost::intrusive::list_member_hook<
      boost::intrusive::link_mode<boost::intrusive::auto_unlink>>
      scheduled;

 protected:
  // What read_head() found.
  struct Head {
    Verdict verdict = Verdict::valid;
    std::optional<uint64_t> length;  // that the body must have
    bool is_interim = false;
    bool is_tunnel = false;  // only DATA frames may follow (RFC 9114 §4.4)
  };

  virtual Head read_head(const Section& section) = 0;
  // After a head that was valid or too large. `ends` says that the stream ends with it.
  virtual void on_head(bool ends) = 0;
  // The peer gets no credit for these bytes until release().
  virtual void on_body(wire::Bytes data) = 0;
  virtual void on_end(const Fields& trailers) = 0;
  // The error for a stream that ends before its head.
  virtual Error incomplete_error() const = 0;

  void write_fields(std::span<const Field> pseudo, const Fields& fields);
  void release(size_t count);
  void stop_reading(uint64_t error);

  Session& session() const { return session_; }
  bool input_ended() const { return stage_ == Stage::ended; }
  std::optional<uint64_t> reset_error() const { return reset_error_; }

 private:
  enum class Stage : uint8_t { head, body, trailers_read, ended };

  // It and take_body() return how many bytes they have given to on_body().
  size_t take(const FrameReader::Piece& piece, bool is_last_input);
  bool allows(FrameType type) const;
  void take_headers(const FrameReader::Piece& piece, bool is_last_input);
  void take_head(const Section& section, bool ends);
  void take_trailers(const Section& section);
  size_t take_body(const FrameReader::Piece& piece);
  void take_end();
  // False, after a reset or a close, if nothing more of the stream is to be read.
  bool accept(Verdict verdict);
  bool is_reading() const;

  Session& session_;
  FrameReader frames_;
  wire::Buffer partial_;  // of a HEADERS frame that comes in several pieces
  Fields trailers_;
  std::optional<uint64_t> body_left_;
  std::optional<uint64_t> reset_error_;
  size_t held_ = 0;  // in the connection's total
  size_t unreleased_ = 0;
  Stage stage_ = Stage::head;
  bool truncated_ = false;
  bool is_tunnel_ = false;
};

}  // namespace quicedge::http::h3
