nghttp2 = dependency('libnghttp2', include_type: 'system')

http = declare_dependency(
  link_with: static_library('http',
    files('client.cc', 'fields.cc', 'multiplexed.cc', 'multiplexed_connection.cc',
          'request.cc', 'server.cc', 'tcp_request.cc',
          'h1/client.cc', 'h1/connection_pool.cc', 'h1/repair.cc', 'h1/request_parser.cc',
          'h1/request_writer.cc', 'h1/response_parser.cc', 'h1/server.cc', 'h1/websocket.cc',
          'h2/client.cc', 'h2/client_connection.cc', 'h2/server_session.cc',
          'h2/server_stream.cc', 'h2/session.cc',
          'h3/client.cc', 'h3/client_connection.cc',
          'h3/client_session.cc', 'h3/control_reader.cc', 'h3/huffman.cc', 'h3/message.cc',
          'h3/message_stream.cc', 'h3/priority.cc', 'h3/qpack.cc', 'h3/request_stream.cc',
          'h3/response_stream.cc', 'h3/send_buffer.cc', 'h3/send_stream.cc', 'h3/server.cc',
          'h3/server_session.cc', 'h3/session.cc', 'h3/webtransport.cc',
          'h3/webtransport_stream.cc'),
    dependencies: [engine, nghttp2, precompiled, tuning]),
  dependencies: [engine, nghttp2])
