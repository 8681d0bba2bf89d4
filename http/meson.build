nghttp3 = dependency('libnghttp3', version: '>=1.8', include_type: 'system')

http = declare_dependency(
  link_with: static_library('http',
    files('fields.cc', 'request.cc', 'h1/client.cc', 'h1/connection_pool.cc',
          'h1/request_writer.cc', 'h1/response_parser.cc', 'h1/websocket.cc', 'h3/field_counter.cc',
          'h3/frame_gate.cc', 'h3/server.cc', 'h3/session.cc', 'h3/stream.cc'),
    dependencies: [engine, nghttp3, precompiled]),
  dependencies: [engine, nghttp3])
