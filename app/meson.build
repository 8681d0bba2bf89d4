app_dependencies = [
  dataplane,
  dependency('tomlplusplus', include_type: 'system'),
  dependency('libidn2', include_type: 'system'),
  dependency('zlib', include_type: 'system'),
  cxx.find_library('pcap'),
]

app = declare_dependency(
  link_with: static_library('app',
    files(
      'admin/http.cc',
      'admin/metrics.cc',
      'command.cc',
      'config/config.cc',
      'config/dataplane.cc',
      'config/document.cc',
      'config/problems.cc',
      'config/reader.cc',
      'config/text.cc',
      'config/units.cc',
      'config/versions.cc',
      'inspect/attempts.cc',
      'inspect/capture.cc',
      'inspect/finding.cc',
      'inspect/frame.cc',
      'inspect/input.cc',
      'inspect/inspect.cc',
      'rollout.cc',
      'run/privileges.cc',
      'run/service_manager.cc',
    ),
    dependencies: app_dependencies),
  dependencies: app_dependencies)
