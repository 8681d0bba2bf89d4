passthrough = declare_dependency(
  link_with: static_library('passthrough',
    files('flow_handover.cc', 'flow_records.cc', 'flow_table.cc', 'flows.cc', 'health_probe.cc',
          'id_routing.cc', 'inherited_flows.cc', 'link.cc', 'neighbours.cc', 'passthrough.cc',
          'services.cc', 'tcp_tunnel.cc'),
    dependencies: [balancer, engine, dataplane, precompiled, tuning]),
  dependencies: [balancer, engine, dataplane])
