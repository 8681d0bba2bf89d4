#include "dataplane/device/xdp_program.h"

#include <bpf/bpf.h>
#include <fmt/format.h>
#include <linux/if_link.h>

#include "dataplane/device/bpf_assembler.h"
#include "dataplane/device/error.h"
#include "dataplane/frame/icmp.h"
#include "dataplane/frame/layout.h"

namespace quicedge::dataplane {
namespace {

struct Claim {
  wire::IpAddress address;
  uint64_t port;  // in network byte order
};

// Builds a Claim on the stack from the frame's destination, and looks it up without the port and
// then with it.
class Classifier : BpfAssembler {
 public:
  std::vector<bpf_insn> assemble(int claims, int sockets) {
    read_ethernet();
    read_arp();
    read_ipv4();
    read_icmp();
    read_ipv6();
    read_udp();
    decide(claims, sockets);
    return finish();
  }

 private:
  static constexpr Register kHeader = r2;
  static constexpr Register kEnd = r3;
  static constexpr Register kField = r4;
  static constexpr Register kContext = r6;
  static constexpr Register kPort = r7;
  static constexpr int kClaim = -static_cast<int>(sizeof(Claim));

  void need(int bytes, Label otherwise) {
    point(r5, kHeader, bytes);
    jump_if(r5, BPF_JGT, kEnd, otherwise);
  }

  void copy_address(int offset, int size) {
    if (size == 4) store(BPF_H, stack, kClaim + 10, 0xffff);
    for (int i = 0; i < size; i += 4) {
      load(BPF_W, r5, kHeader, offset + i);
      store(BPF_W, stack, kClaim + 16 - size + i, r5);
    }
  }

  void read_ethernet() {
    compute(BPF_MOV, kContext, r1);
    compute(BPF_MOV, kPort, 0);
    for (int offset = kClaim; offset < 0; offset += 8) store(BPF_DW, stack, offset, 0);
    load(BPF_W, kHeader, kContext, offsetof(xdp_md, data));
    load(BPF_W, kEnd, kContext, offsetof(xdp_md, data_end));
    need(kEthernetHeader + kVlanTag, "pass");
    load(BPF_H, kField, kHeader, 12);
    jump_if(kField, BPF_JNE, swap16(kEtherTypeVlan), "untagged");
    load(BPF_H, kField, kHeader, 12 + kVlanTag);
    compute(BPF_ADD, kHeader, kVlanTag);
    label("untagged");
    compute(BPF_ADD, kHeader, kEthernetHeader);
    jump_if(kField, BPF_JEQ, swap16(kEtherTypeIpv4), "ipv4");
    jump_if(kField, BPF_JEQ, swap16(kEtherTypeIpv6), "ipv6");
    jump_if(kField, BPF_JNE, swap16(kEtherTypeArp), "pass");
  }

  void read_arp() {
    need(kArpPacket, "pass");
    copy_address(24, 4);
    jump("decide");
  }

  void read_ipv4() {
    label("ipv4");
    need(kIpv4Header, "pass");
    copy_address(16, 4);
    load(BPF_B, kField, kHeader, 9);
    jump_if(kField, BPF_JEQ, kProtocolIcmp, "icmp");
    jump_if(kField, BPF_JNE, kProtocolUdp, "decide");
    load(BPF_H, kField, kHeader, 6);
    jump_if(kField, BPF_JSET, swap16(kIpv4FragmentBits), "decide");
    load(BPF_B, kField, kHeader, 0);
    compute(BPF_AND, kField, 0x0f);
    compute(BPF_LSH, kField, 2);
    compute(BPF_ADD, kHeader, kField);
    jump("udp");
  }

  void read_icmp() {
    label("icmp");
    load(BPF_B, kField, kHeader, 0);
    jump_if(kField, BPF_JNE, 0x45, "decide");
    compute(BPF_ADD, kHeader, kIpv4Header);
    need(kIcmpHeader, "decide");
    load(BPF_H, kField, kHeader, 0);
    jump_if(kField, BPF_JNE, swap16(kUnreachable4 << 8 | kFragmentationNeeded), "decide");
    read_quoted_port(kIpv4Header, 9);
  }

  // The source port of the UDP datagram that an ICMP error is about.
  void read_quoted_port(int ip_header, int protocol_offset) {
    need(kIcmpHeader + ip_header + kUdpHeader, "decide");
    load(BPF_B, kField, kHeader, kIcmpHeader + protocol_offset);
    jump_if(kField, BPF_JNE, kProtocolUdp, "decide");
    load(BPF_H, kPort, kHeader, kIcmpHeader + ip_header);
    jump("decide");
  }

  void read_ipv6() {
    label("ipv6");
    need(kIpv6Header, "pass");
    copy_address(24, 16);
    load(BPF_B, kField, kHeader, 6);
    compute(BPF_ADD, kHeader, kIpv6Header);
    jump_if(kField, BPF_JEQ, kProtocolUdp, "udp");
    jump_if(kField, BPF_JNE, kProtocolIcmpv6, "decide");
    need(24, "decide");
    load(BPF_B, kField, kHeader, 0);
    jump_if(kField, BPF_JEQ, kPacketTooBig6, "too big");
    jump_if(kField, BPF_JNE, kNeighbourSolicitation, "decide");
    copy_address(8, 16);  // its target
    jump("decide");
    label("too big");
    read_quoted_port(kIpv6Header, 6);
  }

  void read_udp() {
    label("udp");
    need(kUdpHeader, "decide");
    load(BPF_H, kPort, kHeader, 2);
  }

  void look_up(int claims) {
    load_map(r1, claims);
    point(r2, stack, kClaim);
    call(BPF_FUNC_map_lookup_elem);
    jump_if(r0, BPF_JNE, 0, "ours");
  }

  void decide(int claims, int sockets) {
    label("decide");
    look_up(claims);
    jump_if(kPort, BPF_JEQ, 0, "pass");
    store(BPF_DW, stack, kClaim + static_cast<int>(offsetof(Claim, port)), kPort);
    look_up(claims);
    label("pass");
    compute(BPF_MOV, r0, XDP_PASS);
    exit();
    label("ours");
    load_map(r1, sockets);
    load(BPF_W, r2, kContext, offsetof(xdp_md, rx_queue_index));
    compute(BPF_MOV, r3, XDP_PASS);  // for a queue without a socket
    call(BPF_FUNC_redirect_map);
    exit();
  }
};

base::Descriptor checked(int result) {
  if (result >= 0) return base::Descriptor(result);
  throw DeviceError(
      fmt::format("The kernel rejected quicedge's XDP program ({}); use Linux 5.9 or later as "
                  "root, or set driver = \"af_packet\".",
                  std::strerror(-result)));
}

int attach(const base::Descriptor& program, unsigned interface_index, uint32_t mode) {
  bpf_link_create_opts options{};
  options.sz = sizeof options;
  options.flags = mode;
  return bpf_link_create(program.get(), static_cast<int>(interface_index), BPF_XDP, &options);
}

}  // namespace

std::string name_of_xdp_link(unsigned interface_index, bool native) {
  return fmt::format("xdp {} {}", interface_index, native ? "native" : "generic");
}

XdpProgram::XdpProgram(const Settings& settings, unsigned interface_index, Inheritance* inheritance)
    : claims_(checked(bpf_map_create(BPF_MAP_TYPE_HASH, "quicedge_claims", sizeof(Claim), 1,
                                     2 * kMaxListeners, nullptr))),
      sockets_(checked(bpf_map_create(BPF_MAP_TYPE_XSKMAP, "quicedge_queues", sizeof(uint32_t),
                                      sizeof(int), settings.workers, nullptr))) {
  const std::vector<bpf_insn> code = Classifier().assemble(claims_.get(), sockets_.get());
  program_ =
      checked(bpf_prog_load(BPF_PROG_TYPE_XDP, "quicedge", "", code.data(), code.size(), nullptr));

  if (inheritance != nullptr) {
    link_ = inheritance->take(name_of_xdp_link(interface_index, /*native=*/true));
    if (link_) return;
    link_ = inheritance->take(name_of_xdp_link(interface_index, /*native=*/false));
    native_ = !link_;
    if (link_) return;
  }

  int link = attach(program_, interface_index, XDP_FLAGS_DRV_MODE);
  const auto taken = [&link] { return link == -EBUSY || link == -EEXIST; };
  if (link < 0 && !taken()) {
    native_ = false;
    why_generic_ = fmt::format("its driver refused native mode ({})", std::strerror(-link));
    link = attach(program_, interface_index, XDP_FLAGS_SKB_MODE);
  }
  if (taken()) {
    throw DeviceError(
        fmt::format("{0} already has an XDP program; stop the program that owns it, or run `ip "
                    "link set {0} xdp off`.",
                    settings.device));
  }
  link_ = checked(link);
}

void XdpProgram::claim(const wire::Endpoint& endpoint) {
  const Claim key{endpoint.address, swap16(endpoint.port)};
  const uint8_t present = 1;
  if (const int error = bpf_map_update_elem(claims_.get(), &key, &present, BPF_ANY)) checked(error);
}

void XdpProgram::release(const wire::Endpoint& endpoint) {
  const Claim key{endpoint.address, swap16(endpoint.port)};
  bpf_map_delete_elem(claims_.get(), &key);
}

void XdpProgram::replace_inherited() {
  if (const int error = bpf_link_update(link_.get(), program_.get(), nullptr)) checked(error);
}

void XdpProgram::remove_socket(uint32_t queue) {
  bpf_map_delete_elem(sockets_.get(), &queue);
}

int XdpProgram::add_socket(uint32_t queue, int socket) {
  return bpf_map_update_elem(sockets_.get(), &queue, &socket, BPF_ANY);
}

base::Descriptor attach_idle_xdp_program(unsigned interface_index) {
  BpfAssembler assembler;
  assembler.compute(BPF_MOV, BpfAssembler::r0, XDP_PASS);
  assembler.exit();
  const std::vector<bpf_insn> code = assembler.finish();
  const base::Descriptor program(
      bpf_prog_load(BPF_PROG_TYPE_XDP, "quicedge_idle", "", code.data(), code.size(), nullptr));
  return base::Descriptor(program ? attach(program, interface_index, XDP_FLAGS_DRV_MODE) : -1);
}

}  // namespace quicedge::dataplane
