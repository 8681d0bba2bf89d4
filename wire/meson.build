wire = declare_dependency(
  link_with: static_library('wire',
    files('access_list.cc', 'address.cc', 'bytes.cc', 'error_names.cc', 'header.cc',
          'host_name.cc', 'proxy_header.cc', 'server_address.cc', 'tracer.cc', 'version.cc'),
    dependencies: [base, precompiled, tuning]),
  dependencies: base)
