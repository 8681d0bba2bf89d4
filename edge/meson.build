edge = declare_dependency(
  link_with: static_library('edge',
    files('dispatcher.cc', 'dispatcher_upgrade.cc', 'flight_trace.cc', 'proxied.cc', 'saved_state.cc',
          'services.cc', 'tcp_front.cc'),
    dependencies: [proxy, passthrough, precompiled, tuning]),
  dependencies: [proxy, passthrough])
