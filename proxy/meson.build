proxy = declare_dependency(
  link_with: static_library('proxy',
    files('forwarded_request.cc', 'log_format.cc', 'proxy.cc', 'relay.cc',
          'responder.cc', 'services.cc', 'upstream/health_checker.cc', 'upstream/health_probe.cc',
          'upstream/resolver.cc', 'upstream/upstream.cc', 'upstream/worker_pool.cc'),
    dependencies: [balancer, http, precompiled, tuning]),
  dependencies: [balancer, http])
