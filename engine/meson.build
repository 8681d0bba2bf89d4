ngtcp2 = dependency('libngtcp2', version: '>=1.11', include_type: 'system')
nghttp3 = dependency('libnghttp3', version: '>=1.8', include_type: 'system')

subdir('proxy')

engine_dependencies = [balancer, ngtcp2, nghttp3, spdlog, proxy_dependencies]
engine = declare_dependency(
  link_with: static_library('engine', proxy_sources,
    files('client.cc', 'client_socket.cc', 'connection.cc', 'engine.cc', 'stats.cc', 'timer.cc',
          'http/field_counter.cc', 'http/frame_gate.cc', 'http/session.cc', 'http/stream.cc',
          'quic/keys.cc', 'quic/server_setup.cc', 'quic/server_tls.cc', 'quic/server_transport.cc',
          'quic/client_transport.cc', 'quic/transport.cc'),
    dependencies: engine_dependencies),
  dependencies: engine_dependencies)
