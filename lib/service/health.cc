#include "service/health.h"

#include "service/proxy_header.h"

namespace aceline::service {

// One connection to one server. It frees itself when that has closed.
class health_checker::check final : public list_hook<check>, task, tcp::application {
public:
    check(health_checker& owner, server_status& server)
        : owner_(owner), server_(server), reply_(owner.config_), leg_(owner.ctx_.tcp, *this, owner.profile_) {
        server_.being_checked = true;
        owner_.checks_.push_back(*this);
    }
    check(const check&) = delete;
    ~check() { server_.being_checked = false; }

    bool open(const packet::path& route, instant now) {
        owner_.ctx_.tasks.arm(*this, now + owner_.config_.timeout);
        return leg_.connect(route);
    }

private:
    using kind = check_result::kind;

    void run(instant /*now*/) override { end(reply_.give_up(kind::timed_out)); }

    void on_established(tcp::connection& /*leg*/) override {
        if (!owner_.config_.awaits_reply()) {
            end(check_result{});
        } else if (!write_request()) {
            end(std::nullopt);
        }
    }

    bool write_request() {
        const wire::flow_key& key = leg_.key();
        // A server that expects a PROXY header reads no request without one. We are the client in it.
        const proxy_protocol version = owner_.pool_.config().proxy_protocol;
        if (version != proxy_protocol::off &&
            !leg_.write_copy(proxy_header(version, {key.remote_address, key.local_address, key.remote_port,
                                                    key.local_port})
                                 .bytes())) {
            return false;
        }
        const std::string request = health_request(owner_.config_, key.remote());
        return request.empty() ||
               leg_.write_copy({reinterpret_cast<const uint8_t*>(request.data()), request.size()});
    }

    void on_data(tcp::connection& /*leg*/, std::span<packet::slice> payload) override {
        for (size_t i = 0; i < payload.size() && leg_.is_open(); ++i) {
            const wire::bytes bytes = payload[i].bytes();
            if (const auto result = reply_.add({reinterpret_cast<const char*>(bytes.data()), bytes.size()})) {
                end(result);
            }
        }
    }

    void on_fin(tcp::connection& /*leg*/) override { end(reply_.give_up(kind::closed)); }

    void on_closed(tcp::connection& /*leg*/, tcp::close_reason reason) override {
        if (const std::optional<check_result> result = result_of(reason)) {
            owner_.count(server_, *result);
        }
        owner_.ctx_.tcp.memory().destroy(this);
    }

    // Nothing if the fault is ours, since that says nothing about the server.
    std::optional<check_result> result_of(tcp::close_reason reason) const {
        switch (reason) {
            case tcp::close_reason::aborted:
                return result_;
            case tcp::close_reason::out_of_memory:
                return std::nullopt;
            case tcp::close_reason::refused:
                return check_result{kind::refused};
            case tcp::close_reason::unreachable:
                return check_result{kind::unreachable};
            case tcp::close_reason::reset:
                return reply_.give_up(kind::closed);
            default:
                return reply_.give_up(kind::timed_out);
        }
    }

    void end(std::optional<check_result> result) {
        if (leg_.is_open()) {
            result_ = result;
            leg_.abort();
        }
    }

    health_checker& owner_;
    server_status& server_;
    health_reply reply_;
    std::optional<check_result> result_;
    tcp::connection leg_;
};

health_checker::health_checker(context& ctx, server_pool& pool,
                               std::span<const std::shared_ptr<server_status>> servers, server_board& board,
                               const health_checker* previous)
    : ctx_(ctx),
      pool_(pool),
      servers_(servers),
      board_(board),
      config_(*pool.config().health),
      profile_(pool.config().server),
      next_server_(previous != nullptr ? previous->next_server_ : std::make_shared<size_t>()) {
    profile_.timeouts.connect = config_.timeout;
    // A path that drops ECN SYNs must not make a server look dead: a check ends before any fall-back.
    profile_.ecn = {.feedback = ecn::mode::off};
}

void health_checker::abandon() {
    stop();
    while (!checks_.empty()) {
        ctx_.tcp.memory().destroy(&checks_.front());
    }
}

// The checks of a round are 10 ms apart, or closer if the interval would not hold them all.
void health_checker::run(instant now) {
    if (checked_in_round_ == 0) {
        round_began_ = now;
    }
    begin_check(*servers_[(*next_server_)++ % servers_.size()], now);
    checked_in_round_ = (checked_in_round_ + 1) % servers_.size();
    const duration spacing =
        std::min<duration>(10ms, config_.interval / static_cast<int64_t>(servers_.size()));
    ctx_.tasks.arm(
        *this, round_began_ + (checked_in_round_ == 0 ? config_.interval
                                                      : spacing * static_cast<int64_t>(checked_in_round_)));
}

void health_checker::begin_check(server_status& server, instant now) {
    // Every reload begins a round, which must not make `fall` and `rise` pass much sooner.
    if (server.being_checked ||
        (server.last_check != never && now - server.last_check < config_.interval / 2)) {
        return;
    }
    // Our own lack of a port, a route or memory says nothing about the server.
    check* made = nullptr;
    try {
        if (const std::optional<packet::path> route =
                pool_.route_to(server.members[ctx_.place.index], config_.port)) {
            made = ctx_.tcp.memory().make<check>(*this, server);
            if (made->open(*route, now)) {
                server.last_check = now;
                return;
            }
        }
    } catch (const std::bad_alloc&) {
        ctx_.counted.add(counter::allocation_failures);
    }
    if (made != nullptr) {
        ctx_.tcp.memory().destroy(made);
    }
}

void health_checker::count(server_status& server, check_result result) {
    ctx_.counted.add(counter::health_checks);
    ctx_.counted.add(counter::health_checks_failed, result.passed() ? 0 : 1);
    server.contrary_results = result.passed() == server.is_up() ? 0 : server.contrary_results + 1;
    if (server.contrary_results != 0 &&
        server.contrary_results >= (result.passed() ? config_.rise : config_.fall)) {
        board_.set_up(server, result);
        server.contrary_results = 0;
    }
}

}  // namespace aceline::service
