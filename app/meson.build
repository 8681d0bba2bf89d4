app_dependencies = [
  dataplane,
  dependency('tomlplusplus', include_type: 'system'),
  dependency('libidn2', include_type: 'system'),
]

app = declare_dependency(
  link_with: static_library('app',
    files(
      'command.cc',
      'config/config.cc',
      'config/document.cc',
      'config/problems.cc',
      'config/reader.cc',
      'config/text.cc',
      'config/units.cc',
      'config/versions.cc',
    ),
    dependencies: app_dependencies),
  dependencies: app_dependencies)
