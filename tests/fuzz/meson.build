fuzzing = ' '.join(get_option('cpp_args')).contains('fuzzer-no-link')  # as scripts/fuzz sets it up

fuzz_common = declare_dependency(
  compile_args: '-DQUICEDGE_SOURCE="@0@"'.format(meson.project_source_root()),
  link_args: '-Wl,--wrap=RAND_bytes', dependencies: app)
fuzz_machine = static_library('machine', 'machine.cc', dependencies: [app, dpdk_headers],
  override_options: fuzzing ? [] : test_options)

# Each target, and what it needs besides.
fuzz_targets = {
  'captures': [],
  'config': declare_dependency(link_args: '-Wl,--wrap=fopen64'),
  'frames': [],
  'handover': [],
  'http1': [],
  'http2': [],
  'http3': [nghttp3, dependency('gtest', include_type: 'system')],
  'ids': [],
  'initial': [],
  'parameters': [],
  'requests': [],
  'responses': [],
  'responses2': [],
  'texts': [],
  'tokens': [],
  'webtransport': [dependency('gtest', include_type: 'system')],
  'worker': declare_dependency(link_with: fuzz_machine,
                               link_args: dpdk_folder / 'librte_net_ring.a'),
}

if fuzzing
  fuzz_main = static_library('main', 'fuzzer.cc', 'target.cc', dependencies: fuzz_common)
  foreach name, needs : fuzz_targets
    executable(name, name + '.cc', link_whole: fuzz_main, link_args: '-fsanitize=fuzzer',
      dependencies: [needs, fuzz_common], build_rpath: tls_rpath)
  endforeach
else
  replay_sources = ['replay.cc', 'target.cc']
  replay_needs = [dependency('gtest', include_type: 'system')]
  foreach name, needs : fuzz_targets
    replay_sources += name + '.cc'
    replay_needs += needs
  endforeach
  test('corpus', executable('corpus_test', replay_sources,
    dependencies: [replay_needs, fuzz_common], override_options: test_options,
    build_rpath: tls_rpath), timeout: 300)
endif
