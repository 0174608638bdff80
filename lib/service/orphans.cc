#include "service/orphans.h"

#include "service/intercept.h"
#include "wire/ip.h"

namespace aceline::service {
namespace {

constexpr uint32_t most_orphan_probes = 9;  // the waits double from one second: about eight minutes

// Whatever its numbers, a SYN/ACK gets an ACK from an open connection (RFC 5961 section 4.2) and a reset from
// a closed one. A stray ACK may be ignored as old.
packet::buffer build_orphan_probe(const packet::path& route, packet::pool& buffers) {
    const wire::flow_key& key = route.key;
    const wire::tcp_header tcp{.source_port = key.local_port,
                               .destination_port = key.remote_port,
                               .flags = wire::tcp_flag::syn | wire::tcp_flag::ack};
    const wire::ethernet_header ethernet{route.remote_mac, route.local_mac, route.prefix.vlan(),
                                         wire::ether_type_for(key.local_address)};
    const uint32_t length = tcp.written_length();
    const uint32_t ip_at = ethernet.length() + route.prefix.shim().size;
    const uint32_t tcp_at = ip_at + wire::ip_header_length_for(key.local_address);

    std::array<uint8_t, 128> frame{};
    write_link_header(frame.data(), ethernet, route.prefix.shim(), tcp_at + length);
    wire::write_ip(&frame[ip_at], {.source = key.local_address,
                                   .destination = key.remote_address,
                                   .payload_length = static_cast<uint16_t>(length),
                                   .protocol = wire::ip_protocol::tcp,
                                   .hop_limit = 255});  // the end may demand it (RFC 5082)
    write_tcp(&frame[tcp_at], tcp, length);
    wire::checksum sum;
    sum.add_pseudo_header(key.local_address, key.remote_address, wire::ip_protocol::tcp, length);
    sum.add({&frame[tcp_at], length});
    wire::store_raw(&frame[tcp_at + wire::tcp_checksum_offset], sum.field());
    return buffers.copy_of(wire::bytes{frame.data(), tcp_at + length});
}

}  // namespace

packet::path path_across(const packet::path& route, uint16_t port, packet::link_prefix prefix) {
    return {across(route.key, port), route.local_mac, route.remote_mac, std::move(prefix),
            packet::path::pinned};
}

void orphan_table::adopt(const packet::path& to_client, const packet::path& to_server, split_entry* slot,
                         instant first_probe) {
    if (ends_.contains(to_client.key) || ends_.contains(to_server.key)) {
        if (slot != nullptr) {
            erase(*slot);
        }
        return;
    }
    const std::array routes{to_client, path_across(to_client, to_server.port(), to_server.prefix)};
    std::array<end*, 2> both{};
    try {
        both = {&ends_[routes[0].key], &ends_[routes[1].key]};
    } catch (const std::bad_alloc&) {
        ends_.erase(routes[0].key);
        ctx_.counted.add(counter::allocation_failures);
        return;
    }
    ports_.add(to_client.key.local_port);
    for (size_t i = 0; i < both.size(); ++i) {
        both[i]->owner = this;
        both[i]->other = both[1 - i];
        both[i]->slot = slot;
        both[i]->server_port = to_client.key.local_port;
        both[i]->route = routes[i];
        ctx_.tasks.arm(*both[i], first_probe);
    }
}

bool orphan_table::answer(const tcp::segment& arrived, const wire::shim& shim, packet::path reply) {
    const auto found = ends_.find(arrived.key);
    if (found == ends_.end() || found->second.other->route.prefix.shim().channel() != shim.channel()) {
        return false;
    }
    end& sender = found->second;
    if (arrived.opens()) {  // a new connection has the addresses and ports
        sender.other->settled = true;
        settle(sender);
        return false;
    }
    ctx_.counted.add(counter::drop_orphaned);
    if (arrived.header.has(wire::tcp_flag::rst)) {
        settle(sender);
    } else {
        if (shim || sender.route.prefix.has_shim()) {
            reply.prefix = sender.route.prefix;
        }
        ctx_.tcp.reset_sender(arrived, reply);
    }
    return true;
}

// Probes wait in one line, so that neither the first nor the repeated ones leave in a burst.
void orphan_table::enqueue(end& to, instant now) {
    due_.push_back(to);
    if (!armed()) {
        ctx_.tasks.arm(*this, now);
    }
}

void orphan_table::run(instant now) {
    constexpr int probes_per_burst = 16;
    int sent = 0;
    for (; sent < probes_per_burst && !due_.empty(); ++sent) {
        probe(due_.pop_front(), now);
    }
    if (sent != 0) {
        ctx_.tasks.arm(*this, now + ctx_.probe_spacing * sent);
    }
}

void orphan_table::probe(end& to, instant now) {
    if (to.probes == most_orphan_probes) {
        settle(to);
        return;
    }
    ctx_.tasks.arm(to, now + duration{1s} * (1U << to.probes++));
    if (packet::buffer frame = build_orphan_probe(to.route, ctx_.tcp.buffers())) {
        ctx_.counted.add(counter::orphans_probed);
        ctx_.output.send(to.route.port(), std::move(frame));
    }
}

void orphan_table::settle(end& done) {
    done.settled = true;
    done.cancel();
    done.list_hook<end>::unlink();
    if (!done.other->settled) {
        return;
    }
    ports_.remove(done.server_port, ctx_.tcp.now());
    if (done.slot != nullptr) {
        erase(*done.slot);
    }
    for (const wire::flow_key& key : {done.route.key, done.other->route.key}) {
        ends_.erase(key);
    }
}

}  // namespace aceline::service
