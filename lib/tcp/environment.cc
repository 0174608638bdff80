#include "tcp/environment.h"

namespace aceline::tcp {

environment::environment(const tcp::limits& config, const secret& key, packet::pool& pool, output& sink,
                         std::pmr::memory_resource& upstream)
    : budget(config.buffers, {config.flows, key.derive(for_accounts), upstream}),
      limits(config),
      buffers(pool),
      out(sink),
      memory(upstream),
      hash_of(key.derive(for_table)),
      table(size_t{2} * config.flows + config.time_wait, upstream),
      ecn(key.derive(for_ecn)),
      pacer(upstream),
      time_waits(*this),
      isns(key.derive(for_isns)) {}

environment::~environment() {
    time_waits.clear();
}

waiting_line& environment::line_for(uint16_t port) {
    while (lines.size() <= port) {
        lines.push_back(std::make_unique<waiting_line>(memory));
    }
    return *lines[port];
}

bool environment::may_answer_stranger() {
    const bool admitted = answers_to_strangers.admit(now, limits.resets_per_second);
    count(counter::resets_withheld, admitted ? 0 : 1);
    return admitted;
}

void environment::send_stateless(packet::path route, const wire::tcp_header& header, ecn::codepoint mark) {
    outgoing answer{.header = header, .mark = mark, .dscp = route.dscp};
    answer.header.source_port = route.key.local_port;
    answer.header.destination_port = route.key.remote_port;
    route.hash = hash_of(route.key);
    out.send(route, answer);
}

// RFC 9293 section 3.10.7.1.
void environment::refuse(const segment& arrived, const packet::path& reply, bool rate_limited) {
    namespace flag = wire::tcp_flag;
    count(counter::drop_no_connection);
    if (arrived.header.has(flag::rst) || (rate_limited && !may_answer_stranger())) {
        return;
    }
    count(counter::resets_sent);
    send_stateless(reply, arrived.header.has(flag::ack)
                              ? wire::tcp_header{.seq = arrived.header.ack, .flags = flag::rst}
                              : wire::tcp_header{.ack = arrived.end(), .flags = flag::rst | flag::ack});
}

}  // namespace aceline::tcp
