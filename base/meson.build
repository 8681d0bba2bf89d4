base = declare_dependency(
  link_with: static_library('base',
    files('poller.cc', 'timer.cc'),
    include_directories: root, dependencies: [fmt, threads]),
  include_directories: root, dependencies: [fmt, threads])
