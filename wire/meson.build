wire = declare_dependency(
  link_with: static_library('wire',
    files('address.cc', 'bytes.cc', 'header.cc', 'version.cc'),
    dependencies: [base, precompiled]),
  dependencies: base)
