#include "app/load/generator.h"

#include <algorithm>

#include "app/load/session.h"
#include "base/error.h"
#include "net/stack.h"
#include "tcp/stack.h"

namespace aceline::load {
namespace {

constexpr uint32_t first_source_port = 1024;
constexpr uint32_t source_port_count = 65536 - first_source_port;

std::vector<packet::path> routes_for(const client_settings& config, const net::stack& ip) {
    std::vector<packet::path> routes;
    for (const wire::endpoint& target : config.servers) {
        std::optional<packet::path> route = ip.route_to(target.address);
        if (!route) {
            throw input_error("there is no route to " + wire::to_string(target.address));
        }
        route->key.remote_port = target.port;
        if (config.sources.empty()) {
            routes.push_back(*route);
        }
        for (const wire::ip_address& source : config.sources) {
            if (source.is_v4() == target.address.is_v4()) {
                route->key.local_address = source;
                routes.push_back(*route);
            }
        }
    }
    if (routes.empty()) {
        throw input_error("a client needs a server, and a source address of that server's family");
    }
    return routes;
}

}  // namespace

party::party(tcp::stack& stack, timer_wheel& timers, const conversation& talk, const tcp::profile& profile,
             double offers_per_second)
    : stack_(stack), offers_per_second_(offers_per_second), timers_(timers), talk_(talk), profile_(profile) {}

party::~party() {
    while (!sessions_.empty()) {
        remove_session(sessions_.front());
    }
}

session& party::add_session(bool as_client) {
    session* added = stack_.memory().make<session>(*this, as_client, static_cast<uint8_t>(results_.opened++));
    sessions_.push_back(*added);
    ++open_count_;
    ++opening_count_;
    return *added;
}

void party::remove_session(session& ended) {
    --open_count_;
    stack_.memory().destroy(&ended);
}

void party::for_each_session(size_t most, const std::function<void(session&)>& visit) const {
    session* next = sessions_.empty() ? nullptr : &sessions_.front();
    for (; next != nullptr && most > 0; next = sessions_.after(*next), --most) {
        visit(*next);
    }
}

instant party::next_offer() const {
    if (offers_began_ == never || offers_per_second_ == 0 || sessions_.empty()) {
        return never;
    }
    return offers_began_ + from_seconds(static_cast<double>(offered_) / offers_per_second_);
}

void party::offer_what_is_due(instant now, uint64_t connections) {
    constexpr int most_per_poll = 64;
    if (offers_per_second_ == 0) {
        return;
    }
    if (offers_began_ == never && opening_count_ == 0 && open_count_ >= connections) {
        offers_began_ = now;
    }
    for (int made = 0; made < most_per_poll && next_offer() <= now; ++made) {
        session& next = sessions_.front();
        sessions_.push_back(next);
        offered_ += next.offer(next_offer());
    }
}

std::vector<tcp::leg_report> party::open_legs(size_t most) const {
    std::vector<tcp::leg_report> legs;
    for_each_session(most, [&](const session& open) { legs.push_back(open.leg().report()); });
    return legs;
}

leg_totals party::totals() const {
    leg_totals sums = results_.closed_totals;
    for_each_session(SIZE_MAX, [&](const session& open) { sums.add(open.leg().report()); });
    return sums;
}

void party::abort() {
    for_each_session(SIZE_MAX, [](session& open) { open.abort(); });
}

client::client(pipeline::worker& worker, timer_wheel& timers, const client_settings& config)
    : party(worker.tcp(), timers, config.talk, config.profile,
            config.talk.request == endless ? config.talk.bytes_per_second : config.talk.exchanges_per_second),
      settings_(config),
      place_(worker.place()),
      routes_(routes_for(config, worker.net())),
      cursor_(stack_.hash_of(routes_.front().key)),
      left_to_open_(std::max<uint64_t>(config.total, config.connections)),
      next_open_(stack_.now() + config.start),
      stop_at_(config.stop == forever ? never : stack_.now() + config.stop),
      random_(config.seed) {}

void client::stop() {
    left_to_open_ = 0;
    stop_at_ = never;
    offers_per_second_ = 0;
    stopped_ = true;
}

// Each connection that is told goes to the back of the list.
bool client::has_one_to_stop() const {
    return stopped_ && !sessions_.empty() && !sessions_.front().stopping();
}

bool client::wants_to_open() const {
    return left_to_open_ > 0 && open_count_ < settings_.connections &&
           opening_count_ < settings_.most_opening;
}

instant client::next_deadline() const {
    if (has_one_to_stop()) {
        return stack_.now();
    }
    return std::min({wants_to_open() ? next_open_ : never, stop_at_, next_offer()});
}

void client::poll(instant now) {
    constexpr int most_per_poll = 32;
    constexpr duration wait_for_ports = 1ms;

    if (now >= stop_at_) {
        stop();
    }
    for (int told = 0; told < most_per_poll && has_one_to_stop(); ++told) {
        session& next = sessions_.front();
        sessions_.push_back(next);
        next.stop();
    }
    for (int opened = 0; opened < most_per_poll && wants_to_open() && next_open_ <= now; ++opened) {
        if (open_one(settings_.arrivals == arrivals::at_most ? now : next_open_)) {
            schedule_next_open(now);
        } else {
            next_open_ = now + wait_for_ports;
        }
    }
    offer_what_is_due(now, settings_.connections);
}

void client::schedule_next_open(instant now) {
    constexpr duration most_made_up = 1ms;
    if (settings_.per_second == 0) {
        return;
    }
    if (settings_.arrivals == arrivals::at_most) {
        next_open_ = std::max(next_open_, now - most_made_up);
    }
    const double gaps = settings_.arrivals == arrivals::poisson ? -std::log(1 - random_.unit()) : 1;
    next_open_ += from_seconds(gaps / settings_.per_second);
}

bool client::open_one(instant due) {
    constexpr int most_tries = 256;
    for (int tries = 0; tries < most_tries; ++tries, ++cursor_) {
        packet::path route = routes_[cursor_ % routes_.size()];
        route.key.local_port =
            static_cast<uint16_t>(first_source_port + cursor_ / routes_.size() % source_port_count);
        if (place_.owns(route.key) && stack_.available(route.key)) {
            add_session(true).connect(
                route, due, settings_.sizes ? settings_.sizes->draw(random_) : settings_.talk.response);
            --left_to_open_;
            ++cursor_;
            return true;
        }
    }
    return false;
}

server::server(tcp::stack& stack, timer_wheel& timers, const server_settings& config)
    : party(stack, timers, config.talk, config.profile,
            config.talk.response == endless ? config.talk.bytes_per_second : 0),
      listen_(config.listen) {}

bool server::take(const tcp::segment& syn, const packet::path& reply) {
    if (syn.key.local_port != listen_.port ||
        (!listen_.address.is_unspecified() && listen_.address != syn.key.local_address)) {
        return false;
    }
    add_session(false).accept(syn, reply);
    return true;
}

generator::generator(pipeline::worker& worker) : worker_(worker) {
    worker_.attach(this);
}

generator::~generator() {
    worker_.detach(this);
}

void generator::poll(instant now) {
    while (timer* due = timers_.pop_expired(now)) {
        static_cast<session*>(due)->on_timer();
    }
    for (client& each : clients_) {
        each.poll(now);
    }
    for (server& each : servers_) {
        each.offer_what_is_due(now, 1);
    }
}

instant generator::next_deadline() const {
    instant next = timers_.next_deadline();
    for (const client& each : clients_) {
        next = std::min(next, each.next_deadline());
    }
    for (const server& each : servers_) {
        next = std::min(next, each.next_offer());
    }
    return next;
}

bool generator::on_unmatched(const tcp::segment& arrived, const packet::path& reply) {
    return arrived.opens() &&
           std::ranges::any_of(servers_, [&](server& each) { return each.take(arrived, reply); });
}

}  // namespace aceline::load
