subdir('precompiled')

base = declare_dependency(
  link_with: static_library('base',
    files('calendar.cc', 'json_line.cc', 'log.cc', 'log_file.cc', 'poller.cc', 'shared_memory.cc',
 'timer.cc'),
    include_directories: root, dependencies: [fmt, threads, spdlog, precompiled, tuning]),
  include_directories: root, dependencies: [fmt, threads, tuning.partial_dependency(link_args: true)])
