gtest = [dependency('gtest_main', include_type: 'system'), dependency('gmock', include_type: 'system')]

# The other side of the tests' HTTP/3, and the fuzzer's oracle.
nghttp3 = dependency('libnghttp3', version: '>=1.8', include_type: 'system')

# Test code builds in half the time without the optimiser; the libraries under test keep it.
test_options = ['optimization=0']
# For tests that have DPDK's compiler flags, which a precompiled header must share.
plain_gtest = gtest
subdir('precompiled')

foreach folder : ['wire', 'crypto', 'negotiation', 'balancer', 'dataplane', 'engine', 'http',
                  'proxy', 'passthrough', 'edge', 'app']
  subdir('unit' / folder)
endforeach
subdir('simulation')
subdir('fuzz')
