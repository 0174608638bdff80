net_dep = declare_dependency(
  dependencies: packet_dep,
  link_with: library('net', 'discovery.cc', 'icmp.cc', 'neighbours.cc', 'partial_datagram.cc', 'routes.cc',
                     'stack.cc', dependencies: packet_dep))
