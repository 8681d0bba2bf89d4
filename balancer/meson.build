balancer = declare_dependency(
  link_with: static_library('balancer',
    files('health.cc', 'health_log.cc', 'health_scheduler.cc', 'id_router.cc', 'maglev.cc',
          'path.cc', 'pool.cc', 'pool_set.cc', 'route_table.cc', 'routing.cc', 'template.cc',
          'traffic.cc'),
    dependencies: [negotiation, precompiled, tuning]),
  dependencies: negotiation)
