benchmark('parser', executable('parser_bench', 'parser_bench.cc',
  dependencies: [frames, dependency('benchmark', include_type: 'system')]))
