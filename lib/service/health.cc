#include "service/health.h"

namespace aceline::service {

health_checker::health_checker(context& ctx, server_pool& pool, pool_member& server, duration first_delay)
    : ctx_(ctx),
      pool_(pool),
      server_(server),
      config_(*pool.config().health),
      profile_(pool.config().server) {
    profile_.timeouts.connect = config_.timeout;
    // A path that drops ECN SYNs must not make a server look dead: a check ends before any fall-back.
    profile_.ecn = {.feedback = ecn::mode::off};
    ctx_.tasks.arm(*this, ctx_.tcp.now() + first_delay);
}

void health_checker::run(instant now) {
    next_check_ = now + config_.interval;
    const std::optional<packet::path> route = pool_.route_to(server_);
    // Our own lack of a port or route says nothing about the server.
    if (!route) {
        ctx_.tasks.arm(*this, next_check_);
        return;
    }
    answered_ = false;
    probe_.emplace(ctx_.tcp, static_cast<tcp::application&>(*this), profile_).connect(*route);
}

void health_checker::on_established(tcp::connection& leg) {
    answered_ = true;
    leg.abort();
}

void health_checker::on_closed(tcp::connection& /*leg*/, tcp::close_reason /*reason*/) {
    ctx_.counted.add(counter::health_checks);
    ctx_.counted.add(counter::health_checks_failed, answered_ ? 0 : 1);
    contrary_results_ = answered_ == server_.up() ? 0 : contrary_results_ + 1;
    if (contrary_results_ != 0 && contrary_results_ >= (answered_ ? config_.rise : config_.fall)) {
        server_.status->up = answered_;
        contrary_results_ = 0;
    }
    ctx_.tasks.arm(*this, next_check_);
    probe_.reset();
}

}  // namespace aceline::service
