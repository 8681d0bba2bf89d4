ngtcp2 = dependency('libngtcp2', version: '>=1.11', include_type: 'system')

engine = declare_dependency(
  link_with: static_library('engine',
    files('peer.cc', 'quic/client.cc', 'quic/client_socket.cc', 'quic/client_transport.cc',
          'quic/connection.cc', 'quic/engine.cc', 'quic/keys.cc', 'quic/server_setup.cc',
          'quic/server_tls.cc', 'quic/server_transport.cc', 'quic/stats.cc', 'quic/streams.cc',
          'quic/transport.cc', 'tcp/stream.cc'),
    dependencies: [negotiation, ngtcp2, precompiled]),
  dependencies: [negotiation, ngtcp2])
