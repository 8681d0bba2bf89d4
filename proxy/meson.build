proxy_libraries = compressors
foreach name : ['libzstd', 'libcares']
  proxy_libraries += dependency(name, include_type: 'system')
endforeach
proxy_libraries += cxx.find_library('resolv')

proxy = declare_dependency(
  link_with: static_library('proxy',
    files('compression/choice.cc', 'compression/compressor.cc', 'compression/encoder.cc',
          'compression/thread.cc', 'fixed_response.cc', 'forwarded_request.cc', 'log_format.cc',
          'placeholders.cc', 'proxy.cc', 'rate_limiter.cc', 'relay.cc', 'responder.cc',
          'services.cc', 'upstream/dns.cc', 'upstream/health_checker.cc',
          'upstream/health_probe.cc', 'upstream/request_queue.cc', 'upstream/resolver.cc',
          'upstream/upstream.cc', 'upstream/worker_pool.cc'),
    dependencies: [balancer, http, proxy_libraries, precompiled, tuning]),
  dependencies: [balancer, http, proxy_libraries])
