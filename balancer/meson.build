balancer = declare_dependency(
  link_with: static_library('balancer',
    files('id_router.cc', 'maglev.cc', 'path.cc', 'pool.cc', 'route_table.cc'),
    dependencies: [negotiation, precompiled]),
  dependencies: negotiation)
