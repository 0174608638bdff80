// The persist members that need more than their own fields. Those of the simple parts are in their headers.
#include "tcp/snapshot.h"

#include "tcp/connection.h"
#include "tcp/open/handshake.h"
#include "tcp/open/syn_options.h"
#include "tcp/receive/reassembly.h"
#include "tcp/recovery/recovery.h"

namespace aceline::tcp {

void snapshot::address(unsigned tag, wire::ip_address& value) {
    const std::array<uint8_t, 16> all = value.octets();
    const bytes stored = blob(tag, value.is_v4() ? bytes(all).last(4) : all);
    if (reading() && (stored.size() == 4 || stored.size() == all.size())) {
        value = stored.size() == 4 ? wire::ip_address::load_v4(stored.data())
                                   : wire::ip_address::load_v6(stored.data());
    }
}

void snapshot::endpoint(unsigned tag, wire::endpoint& value) {
    group(tag, [&] {
        address(1, value.address);
        field(2, value.port);
    });
}

port_successor snapshot::successor_of(uint16_t index) {
    if (!reading()) {
        return {.index = index};
    }
    const std::optional<port_successor> found = index < ports_.size() ? ports_[index] : std::nullopt;
    met_missing_port_ = met_missing_port_ || !found;
    return found.value_or(port_successor{.mtu = UINT16_MAX});
}

port_successor snapshot::key_and_port(unsigned tag, wire::flow_key& flow) {
    constexpr uint32_t vlan_ids = 0xffffff;
    port_successor now_on;
    group(tag, [&] {
        address(1, flow.local_address);
        address(2, flow.remote_address);
        field(3, flow.local_port);
        field(4, flow.remote_port);
        now_on = successor_of(value(5, flow.zone.port()));
        flow.zone = {wire::zone_id::of(now_on.index, {}).raw | value(6, flow.zone.raw & vlan_ids)};
    });
    return now_on;
}

// Not stored: hash, which is keyed by the worker that restores it.
void snapshot::route(unsigned tag, packet::path& path) {
    group(tag, [&] {
        const port_successor now_on = key_and_port(1, path.key);
        octets(2, path.remote_mac);
        octets(3, path.local_mac);
        wire::vlan_tags vlan = path.prefix.vlan();
        field(4, vlan.tags[0]);
        field(5, vlan.tags[1]);
        const bool pinned = value(6, path.link_version == packet::path::pinned);
        const bool unresolved = value(7, path.link_version == packet::path::unresolved);
        field(8, path.mtu, 1500);
        field(9, path.dscp);
        field(10, path.hop_limit, 64);
        path.may_fragment = value(11, path.may_fragment);
        path.flow_label = value(12, path.flow_label) & wire::ipv6_flow_label_bits;
        wire::shim shim = path.prefix.shim();
        record(13, path.prefix.has_shim(), [&] {
            const wire::shim::format kind = value(1, shim.kind);
            const bytes stored = blob(2, shim.view());
            shim = reading() ? wire::shim::of(kind, stored) : shim;
        });
        if (reading()) {
            path.prefix = {vlan, shim};
            // The next hop is looked up again, and the stored address serves until it answers.
            constexpr uint32_t stale = packet::path::pinned - 1;
            path.set_link_version(pinned       ? packet::path::pinned
                                  : unresolved ? packet::path::unresolved
                                               : stale);
            path.local_mac = pinned ? path.local_mac : now_on.mac;
            path.mtu = std::min(path.mtu, static_cast<uint16_t>(now_on.mtu - shim.size));
        }
    });
}

void snapshot::write_payload(const packet::slice& payload) {
    const uintptr_t offset =
        reinterpret_cast<uintptr_t>(payload.data()) - reinterpret_cast<uintptr_t>(constants_.data());
    if (offset < constants_.size()) {
        value(2, offset);
        value(3, payload.size());
    } else {
        blob(1, payload.bytes());
    }
}

packet::slice snapshot::copy_front(wire::bytes& rest, packet::pool& buffers) {
    packet::slice copy = blank_slice(buffers);
    if (copy.owner() == nullptr) {
        throw std::runtime_error(
            "the flows hold more data than the packet buffers can; raise limits.buffers");
    }
    copy.append(rest.first(std::min<size_t>(rest.size(), copy.room_after())));
    rest = rest.subspan(copy.size());
    return copy;
}

wire::bytes snapshot::read_constant() {
    const size_t offset = value(2, uint32_t{});
    const size_t size = value(3, uint16_t{});
    if (offset + size > constants_.size()) {
        throw damaged_archive("payload lies outside the pattern");
    }
    return constants_.subspan(offset, size);
}

// A connection keeps the profile that it began with. A setting that the snapshot lacks has today's default.
void persist(archive& ar, profile& config) {
    const auto setting = [&](unsigned tag, auto& value) {
        ar.record(tag, true, [&] { ar.field(1, value); });
    };
    ar.group(1, [&] {
        setting(1, config.ecn.feedback);
        setting(2, config.ecn.accecn_option);
        setting(3, config.ecn.ecn_plus_plus);
        setting(4, config.ecn.syn_ect);
        setting(5, config.ecn.sce);
        setting(6, config.ecn.sce_dscp);
        setting(7, config.ecn.feedback_check);
    });
    ar.group(2, [&] {
        std::string name(config.cc.congestion.name());
        setting(1, name);
        config.cc.congestion = cc::algorithm::named(name).value_or(config.cc.congestion);
        setting(2, config.cc.abe);
        setting(3, config.cc.hystart);
        setting(4, config.cc.initial_window);
        setting(5, config.cc.prague_search);
    });
    ar.group(3, [&] {
        timeouts& limits = config.timeouts;
        setting(1, limits.connect);
        setting(2, limits.idle);
        setting(3, limits.half_closed);
        setting(4, limits.keepalive);
        setting(5, limits.keepalive_interval);
        setting(6, limits.keepalive_probes);
        setting(7, limits.unresponsive);
        setting(8, limits.min_rto);
        setting(9, limits.is_set.connect);
        setting(10, limits.is_set.half_closed);
        setting(11, limits.is_set.keepalive);
        setting(12, limits.is_set.unresponsive);
    });
    setting(4, config.pacing);
    setting(5, config.sack);
    setting(6, config.timestamps);
    setting(7, config.initial_receive_window);
    setting(8, config.max_buffer);
    setting(9, config.max_out_of_order);
}

// Not stored: progressed_ and challenges_, which last a moment; buffers_held_ and in_table_, which follow
// from the rest; and owner_ and splice_, which are the owner's to restore.
void connection::persist(snapshot& ar) {
    ar.field(1, state_);
    if (state_ > state::closed) {
        state_ = state::unopened;
        throw damaged_archive("a connection is in no known state");
    }
    if (state_ == state::unopened) {
        return;
    }
    ar.route(2, route_);
    if (ar.reading()) {
        route_.hash = env().hash_of(route_.key);
        env().table.prefetch_bucket(route_.hash);  // for resume()
    }
    agree_on(ar.value(3, agreed_options()));
    ar.group(5, [&] { ecn_.persist(ar, ecn_context()); });
    ar.record(6, true, [&] { sender_.persist(ar, *this, ecn_); });
    ar.record(7, true, [&] { receiver_.persist(ar, *this); });
    ar.field(8, timestamps_);
    ar.field(9, liveness_);
    ar.record(10, handshake_ != nullptr, [&] {
        if (ar.reading()) {
            handshake_ = env().memory.make<handshake>(sender_.snd_una(), config());
        }
        handshake_->persist(ar);
    });
    ar.field(11, close_reason_);
    reset_when_delivered_ = ar.value(12, reset_when_delivered_);
    active_open_ = ar.value(13, active_open_);
    ends_in_time_wait_ = ar.value(14, ends_in_time_wait_);
    urgent_ = ar.value(15, urgent_);
    ar.field(16, snd_up_);
    ar.field(17, handshake_ack_timestamp_);
    ar.field(18, retransmissions_);
    withholds_ack_ = ar.value(19, withholds_ack_);
    const instant next_timer = ar.value(20, deadline(), never);
    if (ar.reading() && is_open()) {
        resume(next_timer);
    }
}

void connection::resume(instant next_timer) {
    if ((state_ < state::established) != (handshake_ != nullptr)) {
        throw damaged_archive("a connection's handshake does not fit its state");
    }
    env().table.insert(*this);
    in_table_ = true;
    challenges_.start(coarse_now());
    account_buffers();
    wake_at(next_timer);
    // Most connections are idle, and the first poll must not visit a million of them.
    if (handshake_ != nullptr || !sender_.all_delivered() || receiver_.acks().due()) {
        progressed_ = handshake_ == nullptr;
        schedule();
    }
}

// Not stored: pacing_, which starts afresh.
void sender::persist(snapshot& ar, context& ctx, const ecn::feedback& ecn) {
    ar.field(1, sequence_);
    ar.field(2, fin_queued_);
    ar.field(3, rtt_);
    ar.field(4, mtu_);
    if (ar.reading()) {
        mtu_.fit(ctx.route().mtu - header_overhead(ctx.route()) - ctx.timestamps_length());
    }
    ar.field(5, reordering_);
    ar.group(6,
             [&] { congestion_.persist(ar, ctx, ecn, {.mss = mss(), .rtt = rtt_.smoothed()}, snd_nxt()); });
    ar.field(7, timer_);
    ar.record(8, !queue_.empty(), [&] { queue_.persist(ar, ctx.env().buffers); });
    ar.record(9, !flight_.empty(), [&] { flight_.persist(ar, ctx.env().buffers, sequence_, ctx.now()); });
    ar.record(10, recovery_ != nullptr || !flight_.empty(), [&] {
        if (ar.reading() || recovery_ != nullptr) {
            need_recovery(ctx).persist(ar);
        }
    });
    // The ACKs that arrived during the pause are still to be read, so the timer must not fire yet.
    if (ar.reading() && !flight_.empty()) {
        if (timer_.backoff() == 0) {
            restart_timer(ctx);
        } else {
            ctx.wake_at(timer_.deadline());
        }
    }
}

// Not stored: sampler_, resumes_app_limited_, limited_this_round_ and limited_last_round_, which the next
// round trip shows again, as it does the model in control_.
void congestion::persist(archive& ar, const context& ctx, const ecn::feedback& ecn, start from,
                         seq32 snd_nxt) {
    const uint32_t window = ar.value(1, cwnd());
    from.resumed = !ar.value(2, control_.in_slow_start());
    ar.record(3, reduced_, [&] {
        reduced_ = true;
        ar.field(1, reduced_until_);
    });
    proxied_ = ar.value(4, proxied_);
    if (ar.reading() && window != 0 && from.mss != 0) {
        from.segments = std::max(window / from.mss, 1U);
        choose_control(ctx, ecn, from);
        round_end_ = snd_nxt;
    }
}

// Not stored: bytes_ and buffers_, which are sums over slices_.
void send_queue::persist(snapshot& ar, packet::pool& buffers) {
    if (ar.reading()) {
        ar.each(1, [&] { ar.read_payload(buffers, [&](packet::slice part) { push(std::move(part), 0); }); });
        return;
    }
    for (uint32_t position = slices_.head(); position != slices_.tail(); ++position) {
        ar.record(1, true, [&] { ar.write_payload(slices_.at(position)); });
    }
}

// Segments keep their boundaries, which AccECN counts. They come back as if resent, so that the pause does
// not enter the RTT estimate (Karn's rule). Not stored: buffers_, which is a sum.
void flight::persist(snapshot& ar, packet::pool& buffers, const send_sequence& sequence, instant now) {
    if (!ar.reading()) {
        for (uint32_t position = head(); position != tail(); ++position) {
            const sent_segment& sent = at(position);
            ar.record(1, true, [&] {
                ar.write_payload(sent.payload);
                ar.value(4, sent.is_fin());
                ar.value(5, sent.sacked());
                ar.value(6, sent.lost != 0);
            });
        }
        return;
    }
    const auto add = [&](packet::slice part) {
        push(std::move(part), empty() ? sequence.snd_una() : back().end(), now).resent = 1;
    };
    ar.each(1, [&] {
        const uint32_t first = tail();
        ar.read_payload(buffers, add);
        if (ar.value(4, false)) {
            add({});
        }
        const bool sacked = ar.value(5, false);
        const bool lost = ar.value(6, false);
        for (uint32_t position = first; position != tail(); ++position) {
            at(position).sacked_run = sacked ? 1 : 0;
            at(position).lost = lost ? 1 : 0;
        }
    });
    if (empty() || back().end() != sequence.snd_nxt()) {
        throw damaged_archive("the segments in flight do not add up");
    }
}

// Not stored: board_, which follows from the flight; reduction_ and reduced_at_, which start again; and
// undo_, undone_until_, probe_, widened_until_ and reordering_deadline_, without which recovery is merely
// less refined for a round.
void recovery::persist(archive& ar) {
    ar.field(1, phase_);
    ar.field(2, recovery_point_);
    ar.field(3, duplicate_acks_);
    ar.field(4, stall_);
    if (ar.reading()) {
        board_.rebuild();
        reduced_at_ = ctx_.now();
        reduction_.begin(sequence_.outstanding() - board_.sacked_bytes());
    }
}

// Not stored: inflow_, which the next data brings back, and account_, which the flow sets.
void receiver::persist(snapshot& ar, const context& ctx) {
    ar.field(1, rcv_nxt_);
    ar.field(2, bytes_received_);
    ar.field(3, fin_received_);
    ar.field(4, advertised_mss_);
    ar.field(5, window_);
    ar.field(6, acks_);
    ar.record(7, reassembly_ != nullptr, [&] { out_of_order(ctx).persist(ar, ctx.env().buffers); });
    ar.field(8, refused_data_);
}

// Not stored: recent_ and recent_count_, which only order the SACK blocks, and buffers_, which is a sum.
void reassembly::persist(snapshot& ar, packet::pool& buffers) {
    ar.field(1, fin);
    if (ar.reading()) {
        ar.each(2, [&] {
            seq32 seq = ar.value(1, seq32{});
            ar.each(2, [&] {
                ar.read_payload(buffers, [&](packet::slice part) {
                    const seq32 start = std::exchange(seq, seq + part.size());
                    insert(start, {&part, 1});
                });
            });
        });
        return;
    }
    for (const run_map::value_type& held : runs_) {
        ar.record(2, true, [&] {
            ar.value(1, held.first);
            for (const packet::slice& part : held.second.slices) {
                ar.record(2, true, [&] { ar.write_payload(part); });
            }
        });
    }
}

void time_wait_table::freeze(snapshot& ar, time_wait_record& record) {
    packet::path route = record.route();
    ar.route(1, route);
    ar.field(2, record);
}

void time_wait_table::restore(snapshot& ar, wire::worker_place place) {
    packet::path route;
    ar.route(1, route);
    if (!ar.met_missing_port() && place.steered_to(route.key) == place.index) {
        route.hash = env_.hash_of(route.key);
        ar.field(2, begin(route));
    }
}

void time_wait_table::sort_by_age() {
    std::vector<std::pair<duration, time_wait_record*>> all;
    for_each(
        [&](time_wait_record& record) { all.emplace_back(env_.coarse_now.since(record.since), &record); });
    std::ranges::stable_sort(all, [](const auto& a, const auto& b) { return a.first > b.first; });
    for (const auto& aged : all) {
        records_.push_back(*aged.second);
    }
}

}  // namespace aceline::tcp
