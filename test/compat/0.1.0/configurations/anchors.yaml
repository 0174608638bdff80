x-a: &a {mtu: 9000}
ports: [{<<: *a, device: net_a}, {<<: [*a], bond: [net_b]}]
inline: {between: [port0, port1]}
