#include "service/flow.h"

namespace aceline::service {

flow::flow(origin& from, const tcp::profile& client_profile)
    : origin_(from), born_(from.ctx.tcp.now()), client_(from.ctx.tcp, *this, client_profile) {
    context& all = ctx();
    if (all.free_slots.empty()) {
        slot_ = static_cast<uint32_t>(all.slots.size());
        all.slots.push_back(this);
    } else {
        slot_ = all.free_slots.back();
        all.free_slots.pop_back();
        all.slots[slot_] = this;
    }
    ++origin_.flows;
    all.counted.add(counter::flows_opened);
}

flow::~flow() {
    end_half_open();
    --origin_.flows;
    --ctx().tcp.budget().accounts()[account()].flows;
    ctx().slots[slot_] = nullptr;
    ctx().free_slots.push_back(slot_);
}

flow_report flow::report() const {
    flow_report about{origin_.name, age(), client_.report()};
    if (const tcp::connection* server = server_leg()) {
        about.server = server->report();
    }
    return about;
}

duration flow::time_unused() const {
    const tcp::connection* server = server_leg();
    const bool delivering = client_.queued() != 0 || (server != nullptr && server->queued() != 0);
    return delivering || !client_.is_open() || client_.state() < tcp::state::established
               ? duration{}
               : client_.coarse_now().since(client_.last_data());
}

void flow::displace() {
    ctx().counted.add(counter::displaced);
    note_close(tcp::close_reason::out_of_memory);
    reset();
}

void flow::charge_to(const tcp::client_key& client) {
    client_.charge_to(client);
    ++ctx().tcp.budget().accounts()[account()].flows;
}

void flow::open_client(const incoming& from) {
    charge_to(from.client);
    if (from.cookie) {
        client_.accept_cookie(from.segment, from.reply, *from.cookie);
        return;
    }
    client_.listen(from.segment, from.reply);
    half_open_ = true;
    ++ctx().half_open;
}

void flow::end_half_open() {
    if (std::exchange(half_open_, false)) {
        --ctx().half_open;
    }
}

void flow::note_close(tcp::close_reason reason) {
    if (close_reason_ == tcp::close_reason::finished) {
        close_reason_ = reason;
    }
}

void flow::finish() {
    ctx().counted.add(close_reason_ == tcp::close_reason::finished ? counter::flows_finished
                                                                   : counter::flows_failed);
    if (ctx().observer != nullptr) {
        try {
            flow_report last = report();
            last.close_reason = tcp::name_of(close_reason_);
            ctx().observer->on_flow_closed(last);
        } catch (const std::bad_alloc&) {
            ctx().counted.add(counter::allocation_failures);
        }
    }
    destroy();
}

// Not stored: origin_ and slot_, which the constructor sets.
void flow::persist(tcp::snapshot& ar) {
    ar.field(4, born_);
    ar.field(5, half_open_);
    ctx().half_open += ar.reading() && half_open_ ? 1 : 0;
    ar.field(6, close_reason_);
    ar.record(7, true, [&] { client_.persist(ar); });
}

}  // namespace aceline::service
