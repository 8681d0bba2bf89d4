highway = dependency('libhwy', include_type: 'system')

# Frames in memory, without DPDK.
frames = declare_dependency(
  link_with: static_library('frames',
    files('frame/builder.cc', 'frame/checksum.cc', 'frame/discovery.cc', 'frame/icmp.cc',
          'frame/link_responder.cc', 'frame/mld.cc', 'frame/parser.cc', 'frame/parser_simd.cc',
          'frame/rewrite.cc', 'frame/rss.cc', 'frame/tunnel.cc'),
    dependencies: [wire, highway, precompiled, tuning]),
  dependencies: [wire, highway])

# DPDK is linked statically, with only these drivers. Linked shared it loads every installed one,
# and the OpenSSL calls of its crypto drivers would land in BoringSSL.
libdpdk = dependency('libdpdk', include_type: 'system')
dpdk_headers = libdpdk.partial_dependency(compile_args: true, includes: true)
dpdk_parts = [
  'eal', 'kvargs', 'telemetry', 'ring', 'mempool', 'mbuf', 'net', 'meter', 'ethdev', 'pci', 'rcu',
  'hash', 'timer', 'gso', 'security', 'cryptodev', 'bus_pci', 'bus_vdev', 'bus_vmbus',
  'mempool_ring', 'net_tap', 'net_af_packet', 'net_af_xdp', 'net_memif',
]
dpdk_parts_if_present = [
  'log', 'bus_auxiliary', 'common_iavf', 'common_mlx5',
  'net_bnxt', 'net_e1000', 'net_ena', 'net_gve', 'net_i40e', 'net_iavf', 'net_ice', 'net_igc',
  'net_ixgbe', 'net_mana', 'net_mlx5', 'net_netvsc', 'net_virtio', 'net_vmxnet3',
]
dpdk_folder = libdpdk.get_variable('libdir')
dpdk_archives = []
foreach part : dpdk_parts + dpdk_parts_if_present
  archive = dpdk_folder / 'librte_@0@.a'.format(part)
  if part in dpdk_parts or fs.exists(archive)
    dpdk_archives += archive
  endif
endforeach

libxdp = dependency('libxdp')
# Drivers register themselves, so nothing refers to them: as one object they all come along. A few
# of their calls, and of libxdp's, go through us, each explained where device/ defines its __wrap_ function.
dpdk_object = custom_target(output: 'dpdk.o',
  command: [cxx.cmd_array(), '-r', '-nostdlib', '-o', '@OUTPUT@',
            '-Wl,--wrap=setsockopt,--wrap=xsk_socket__create,--wrap=bpf_xdp_detach',
            '-Wl,--wrap=ioctl,--wrap=xsk_umem__create,--wrap=xsk_umem__delete,--wrap=bind',
            '-Wl,--wrap=memif_free_regions,--wrap=rte_vmbus_map_device,--wrap=xsk_socket__delete',
            '-Wl,--whole-archive', '@INPUT@'],
  input: dpdk_archives + [libxdp.get_variable('libdir') / 'libxdp.a'])
dpdk_needs = [threads, dependency('libbpf'), dependency('libelf')]
foreach name : ['numa', 'bsd', 'jansson', 'ibverbs', 'mana', 'mlx5', 'atomic', 'm']
  dpdk_needs += cxx.find_library(name, required: false)
endforeach

# All that sees DPDK's headers, and the compiler flags that come with them.
dataplane = declare_dependency(
  link_with: static_library('dataplane',
    files('checkup/addresses.cc', 'checkup/checkup.cc', 'checkup/interfaces.cc', 'checkup/pci.cc',
          'checkup/suggestion.cc',
          'device/af_packet.cc', 'device/af_xdp.cc', 'device/buffer_pool.cc', 'device/device.cc',
          'device/eal.cc', 'device/error.cc', 'device/features.cc', 'device/frame_socket.cc',
          'device/interface.cc',
          'device/interrupt.cc', 'device/isolation.cc', 'device/memif.cc', 'device/pci.cc',
          'device/pci_slot.cc', 'device/port.cc', 'device/shared_device.cc', 'device/tap.cc',
          'device/xdp_program.cc',
          'tcp/bridge.cc', 'tcp/ports.cc', 'tcp/sockets.cc',
          'dataplane.cc', 'doorbell.cc', 'old_processes.cc', 'pipeline.cc',
          'transmitter.cc', 'worker.cc', 'worker_channel.cc', 'worker_thread.cc'),
    dpdk_object,
    cpp_pch: '../base/precompiled/precompiled.h', dependencies: [frames, dpdk_headers, tuning]),
  dependencies: [frames, dpdk_needs])
