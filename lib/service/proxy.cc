// A flow of a `proxy` service.
#include "base/ring_queue.h"
#include "service/listener.h"
#include "service/proxy_header.h"
#include "service/relay.h"

namespace aceline::service {
namespace {

class proxied_flow final : public relay {
public:
    proxied_flow(listener& service, const tcp::profile& client_profile)
        : relay(service, client_profile, service.pool()->config().server) {}
    ~proxied_flow() {
        stop_retrying();
        leave_server();
    }
    void destroy() override { ctx().tcp.memory().destroy(this); }

    tcp::connection& open(const incoming& from) {
        open_client(from);
        if (!dial_next()) {
            note_close(tcp::close_reason::unreachable);
            reset();
        } else if (pool().config().accept_early && !from.cookie) {
            client().accept();
        }
        return client();
    }

    void on_established(tcp::connection& leg) override {
        if (&leg == &server()) {
            stop_retrying();
        }
        relay::on_established(leg);
    }

    void on_data(tcp::connection& leg, std::span<packet::slice> payload) override {
        if (may_retry_) [[unlikely]] {
            keep_for_retry(payload);
        }
        relay::on_data(leg, payload);
    }

    void on_fin(tcp::connection& leg) override {
        early_fin_ = may_retry_;
        relay::on_fin(leg);
    }

    void on_closed(tcp::connection& leg, tcp::close_reason reason) override {
        if (&leg == &server() && !server_answered() && reason != tcp::close_reason::aborted) {
            ctx().counted.add(counter::dial_failures);
            member_->failures.add();
            if (may_retry_ && client().is_open() && redial()) {
                ctx().counted.add(counter::dial_retries);
                return;
            }
        }
        relay::on_closed(leg, reason);
    }

    // Not stored: member_, which is the server that the server's leg leads to.
    void persist(tcp::snapshot& ar) override {
        ar.record(3, true, [&] {
            ar.field(1, may_retry_);
            ar.field(2, early_fin_);
            ar.field(3, tried_);
            for (uint32_t i = 0; replay_ != nullptr && i != replay_->size(); ++i) {
                ar.record(4, true, [&] { ar.write_payload(replay_->at(replay_->head() + i)); });
            }
            ar.each(4, [&] {
                ar.read_payload(ctx().tcp.buffers(),
                                [&](packet::slice part) { replay().emplace_back(std::move(part)); });
            });
        });
        if (ar.reading() && may_retry_) {
            renew_server(pool().profile_for(false));
        }
        relay::persist(ar);
        if (ar.reading() && server().state() != tcp::state::unopened) {
            rejoin_server();
        }
    }

private:
    // The most slices kept for a retry. It is small because they do not count towards TCP's limit on buffers.
    static constexpr uint32_t most_replayed = 256;

    server_pool& pool() const { return *static_cast<listener&>(began_at()).pool(); }

    bool redial() {
        try {
            return dial_next();
        } catch (const std::bad_alloc&) {
            ctx().counted.add(counter::allocation_failures);
            return false;
        }
    }

    bool dial_next() {
        const bool first = member_ == nullptr;
        while (pool_member* next = pool().choose(client().key().remote_address, tried_)) {
            const std::optional<packet::path> route = pool().route_to(*next);
            if (!route) {
                continue;
            }
            leave_server();
            member_ = next;
            pool().attach_flow(*next);
            may_retry_ = pool().can_try(tried_);
            if (may_retry_ || !first) {
                renew_server(pool().profile_for(!may_retry_));
            }
            dial(*route);
            write_opening();
            return true;
        }
        return false;
    }

    // The PROXY header, and whatever an earlier server was given.
    void write_opening() {
        const proxy_protocol version = pool().config().proxy_protocol;
        if (version != proxy_protocol::off &&
            !server().write_copy(proxy_header(version, client().key()).bytes())) {
            note_close(tcp::close_reason::out_of_memory);
            reset();
            return;
        }
        for (uint32_t i = 0; replay_ != nullptr && i != replay_->size(); ++i) {
            const packet::slice& part = replay_->at(replay_->head() + i);
            server().write(part.share(0, part.size()));
        }
        if (early_fin_) {
            server().shutdown();
        }
    }

    void rejoin_server() {
        member_ = pool().reattach_flow(server().key().remote());
        const wire::worker_place place = ctx().place;
        const bool is_stray = server().is_open() && place.steered_to(server().key()) != place.index;
        if (member_ == nullptr || (is_stray && !place.strays->add(server().key(), place.index))) {
            throw damaged_archive(
                "a flow's server is not in its pool, or there are more flows than were announced");
        }
    }

    ring_queue<packet::slice>& replay() {
        if (replay_ == nullptr) {
            replay_ = ctx().tcp.memory().make<ring_queue<packet::slice>>(ctx().tcp.memory());
        }
        return *replay_;
    }

    void keep_for_retry(std::span<const packet::slice> payload) {
        if (replay().size() + payload.size() > most_replayed) {
            stop_retrying();
            return;
        }
        for (const packet::slice& part : payload) {
            replay_->emplace_back(part.share(0, part.size()));
        }
    }

    void stop_retrying() {
        may_retry_ = false;
        if (replay_ != nullptr) {
            ctx().tcp.memory().destroy(std::exchange(replay_, nullptr));
        }
    }

    void leave_server() {
        if (member_ != nullptr) {
            pool().detach_flow(*member_);
        }
    }

    bool may_retry_ = false;
    bool early_fin_ = false;
    pool_member* member_ = nullptr;
    tried_servers tried_;
    // What the client sent while another server might yet need it.
    ring_queue<packet::slice>* replay_ = nullptr;
};

// With its share of the tables, an idle flow is to take at most 1,536 bytes.
static_assert(sizeof(proxied_flow) <= 1472);

}  // namespace

tcp::connection* open_proxied_flow(listener& service, const incoming& from) {
    return flow::open_new<proxied_flow>(from, service, std::cref(service.client_profile(from.reply)));
}

flow* make_proxied_flow(listener& service) {
    return service.ctx.tcp.memory().make<proxied_flow>(service, service.config().client);
}

}  // namespace aceline::service
