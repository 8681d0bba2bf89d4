subdir('ngtcp2')

engine = declare_dependency(
  link_with: static_library('engine',
    files('budget.cc', 'peer.cc', 'server_handshake.cc', 'shedding.cc', 'stats.cc',
          'quic/mtu_guard.cc', 'quic/mtu_reports.cc',
          'quic/client.cc', 'quic/client_socket.cc', 'quic/client_transport.cc',
          'quic/connection.cc', 'quic/engine.cc', 'quic/keys.cc', 'quic/library.cc',
          'quic/polled_client.cc', 'quic/server_setup.cc', 'quic/server_tls.cc', 'quic/server_trace.cc',
          'quic/server_transport.cc',
          'quic/streams.cc', 'quic/tls_contexts.cc', 'quic/transport.cc',
          'quic/transport_streams.cc',
          'tcp/connection.cc', 'tcp/server.cc', 'tcp/server_tls.cc', 'tcp/stream.cc'),
    dependencies: [negotiation, ngtcp2, precompiled, tuning]),
  dependencies: [negotiation, ngtcp2])
