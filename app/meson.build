configure_file(input: 'embedded.h.in', output: 'embedded.h', configuration: {
  'RELEASE': meson.project_version(),
  'STATUS_PAGE': fs.read('admin/status.html'),
})

app_dependencies = [
  edge,
  dependency('tomlplusplus', include_type: 'system'),
  dependency('libidn2', include_type: 'system'),
  dependency('zlib', include_type: 'system'),
  cxx.find_library('boost_json', static: true),
  cxx.find_library('pcap'),
]

app = declare_dependency(
  link_with: static_library('app',
    files(
      'admin/http.cc',
      'admin/metrics.cc',
      'admin/site.cc',
      'command.cc',
      'config/config.cc',
      'config/dataplane.cc',
      'config/document.cc',
      'config/edge.cc',
      'config/pools.cc',
      'config/problems.cc',
      'config/process.cc',
      'config/quic_pools.cc',
      'config/reader.cc',
      'config/routes.cc',
      'config/text.cc',
      'config/units.cc',
      'config/versions.cc',
      'doctor.cc',
      'inspect/attempts.cc',
      'inspect/capture.cc',
      'inspect/finding.cc',
      'inspect/frame.cc',
      'inspect/input.cc',
      'inspect/inspect.cc',
      'probe/probe.cc',
      'probe/report.cc',
      'probe/survey.cc',
      'rollout.cc',
      'run/instance.cc',
      'run/memory_limit.cc',
      'run/privileges.cc',
      'run/reload.cc',
      'run/run.cc',
      'run/service_manager.cc',
      'run/snapshot_maker.cc',
      'status.cc',
    ),
    dependencies: [app_dependencies, precompiled]),
  dependencies: app_dependencies)

subdir('install')
