negotiation = declare_dependency(
  link_with: static_library('negotiation',
    files('admission.cc', 'client_hello.cc', 'client_rules.cc', 'flight_table.cc', 'listener.cc',
          'reassembly.cc', 'replies.cc', 'retry_batch.cc', 'retry_switch.cc', 'version_information.cc'),
    dependencies: [crypto, precompiled, tuning]),
  dependencies: crypto)
