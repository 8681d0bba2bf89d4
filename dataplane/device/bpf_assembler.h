#pragma once

#include <linux/bpf.h>

#include <cstdint>
#include <map>
#include <string_view>
#include <vector>

namespace quicedge::dataplane {

// Just enough eBPF (RFC 9669) for one small program, so that building needs no second compiler.
class BpfAssembler {
 public:
  enum Register : uint8_t { r0, r1, r2, r3, r4, r5, r6, r7, r8, r9, stack };
  using Label = std::string_view;

  // `operation` is BPF_MOV, BPF_ADD and so on; `width` is BPF_B, BPF_H, BPF_W or BPF_DW.
  void compute(int operation, Register to, int32_t value) {
    emit(BPF_ALU64 | operation, to, r0, 0, value);
  }
  void compute(int operation, Register to, Register from) {
    emit(BPF_ALU64 | BPF_X | operation, to, from, 0, 0);
  }
  void point(Register to, Register base, int32_t offset) {
    compute(BPF_MOV, to, base);
    compute(BPF_ADD, to, offset);
  }
  void load(int width, Register to, Register base, int offset) {
    emit(BPF_LDX | BPF_MEM | width, to, base, offset, 0);
  }
  void store(int width, Register base, int offset, Register from) {
    emit(BPF_STX | BPF_MEM | width, base, from, offset, 0);
  }
  void store(int width, Register base, int offset, int32_t value) {
    emit(BPF_ST | BPF_MEM | width, base, r0, offset, value);
  }
  void load_map(Register to, int descriptor) {
    emit(BPF_LD | BPF_DW, to, Register{BPF_PSEUDO_MAP_FD}, 0, descriptor);
    emit(0, r0, r0, 0, 0);
  }

  void label(Label name) { labels_[name] = code_.size(); }
  void jump(Label to) { jump_if(r0, BPF_JA, 0, to); }
  void jump_if(Register left, int comparison, int32_t right, Label to) {
    jumps_[code_.size()] = to;
    emit(BPF_JMP | comparison, left, r0, 0, right);
  }
  void jump_if(Register left, int comparison, Register right, Label to) {
    jumps_[code_.size()] = to;
    emit(BPF_JMP | BPF_X | comparison, left, right, 0, 0);
  }
  void call(bpf_func_id helper) { emit(BPF_JMP | BPF_CALL, r0, r0, 0, helper); }
  void exit() { emit(BPF_JMP | BPF_EXIT, r0, r0, 0, 0); }

  std::vector<bpf_insn> finish() {
    for (const auto& [at, to] : jumps_)
      code_[at].off = static_cast<int16_t>(labels_.at(to) - at - 1);
    return code_;
  }

 private:
  void emit(int opcode, Register to, Register from, int offset, int32_t value) {
    code_.push_back({static_cast<uint8_t>(opcode), to, from, static_cast<int16_t>(offset), value});
  }

  std::vector<bpf_insn> code_;
  std::map<Label, size_t> labels_;
  std::map<size_t, Label> jumps_;
};

}  // namespace quicedge::dataplane
