gtest = [dependency('gtest'), dependency('gmock')]
# Tests spend their time in the libraries, and compile several times faster unoptimised.
test_options = ['optimization=0']

foreach folder : ['support', 'base', 'wire', 'ecn', 'cc', 'aqm', 'offload', 'net', 'config', 'analyze', 'script',
                  'tcp', 'conformance', 'congestion', 'service', 'pipeline', 'control', 'runtime', 'drivers', 'sim', 'paths', 'queues', 'nic',
                  'overload', 'fuzz', 'speed', 'subscribers', 'threads', 'upgrade', 'bench']
  subdir(folder)
endforeach
