passthrough = declare_dependency(
  link_with: static_library('passthrough',
    files('flow_handover.cc', 'flow_records.cc', 'flow_table.cc', 'flows.cc', 'forwarder.cc',
          'health_probe.cc', 'icmp_routing.cc', 'id_routing.cc', 'inherited_flows.cc', 'link.cc',
          'local_socket.cc', 'neighbours.cc', 'passthrough.cc', 'services.cc', 'tcp_tunnel.cc'),
    dependencies: [balancer, engine, dataplane, precompiled, tuning]),
  dependencies: [balancer, engine, dataplane])
