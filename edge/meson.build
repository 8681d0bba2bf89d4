edge = declare_dependency(
  link_with: static_library('edge',
    files('dispatcher.cc', 'services.cc'),
    dependencies: [proxy, passthrough, precompiled, tuning]),
  dependencies: [proxy, passthrough])
