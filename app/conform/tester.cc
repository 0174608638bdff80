#include "app/conform/tester.h"

#include <fmt/format.h>

namespace aceline::conform {
namespace {

constexpr uint16_t lowest_port = 32768;
constexpr duration longest_neighbour_wait = 5s;
constexpr duration longest_sleep = 100ms;
constexpr int attempts_to_reach = 3;

// A handshake without ECN tells a target that is down from one that mishandles AccECN.
constexpr std::string_view plain_handshake = R"(version 1
rule reach - MUST server path
  client: send syn flags=000
  server: need syn
  server: send syn-ack flags=000
  client: expect syn-ack
)";

}  // namespace

tester::tester(const settings& config, const std::vector<rule>& rules, station* client, station* server)
    : config_(config),
      tested_(client == nullptr   ? role::client
              : server == nullptr ? role::server
                                  : role::path),
      stations_{client, server},
      agenda_(rules),
      reach_target_(parse_rules("built-in", plain_handshake, tested_)),
      random_(config.seed),
      next_port_(static_cast<uint16_t>(random_.next())) {}

size_t tester::poll(instant now) {
    if (done_) {
        return 0;
    }
    now_ = now;
    if (first_poll_ == never) {
        first_poll_ = last_activity_ = now;
    }
    size_t frames = 0;
    for (const side at : {side::client, side::server}) {
        if (station* port = stations_[static_cast<size_t>(at)]) {
            frames += port->poll(now, [&](const addressed_segment& arrived, wire::bytes frame) {
                receive(at, arrived, frame);
            });
        }
    }
    for (connection& each : running_) {
        each.trial->poll(now);
    }
    finish_trials();
    check_limits();
    if (!done_ && tested_ != role::client) {
        start_trials();
    }
    return frames;
}

instant tester::next_deadline() const {
    instant next = now_ + longest_sleep;
    for (const connection& each : running_) {
        next = std::min(next, each.trial->next_deadline());
    }
    return next;
}

void tester::receive(side at, const addressed_segment& arrived, wire::bytes frame) {
    const wire::tcp_header& header = arrived.segment.header;
    const connection_key key{at, arrived.route.local.port, arrived.route.remote};
    auto known = connections_.find(key);
    const bool opens = at == side::server && arrived.route.local.port == config_.server_port &&
                       header.has(wire::tcp_flag::syn) &&
                       !header.has(wire::tcp_flag::ack | wire::tcp_flag::rst) &&
                       client_address_.value_or(arrived.route.remote.address) == arrived.route.remote.address;
    if (opens && (known == connections_.end() ||
                  (known->second.open == nullptr && known->second.peer_isn != header.seq))) {
        client_address_ = arrived.route.remote.address;
        known = connections_.insert_or_assign(key, known_connection{accept(arrived), header.seq}).first;
    }
    if (known == connections_.end()) {
        return;
    }
    const uint64_t number = record(frame);
    if (connection* open = known->second.open) {
        open->trial->receive(at, arrived.segment, number, now_);
    } else {
        refuse(at, arrived);
    }
}

tester::connection* tester::accept(const addressed_segment& syn) {
    connection* taker = nullptr;
    if (tested_ == role::path) {
        taker = !running_.empty() && !running_.front().routes[1] ? &running_.front() : nullptr;
    } else {
        agenda::item* item = agenda_.take(agenda::attempt::repeat);
        item = item != nullptr ? item : agenda_.take(agenda::attempt::first);
        taker = item != nullptr ? &start(item, *item->script) : nullptr;
    }
    if (taker != nullptr) {
        taker->routes[1] = syn.route;
    }
    return taker;
}

// RFC 9293 section 3.10.7.1.
void tester::refuse(side at, const addressed_segment& arrived) {
    namespace flag = wire::tcp_flag;
    const wire::tcp_header& header = arrived.segment.header;
    if (header.has(flag::ack) && !header.has(flag::rst)) {
        transmit(at, arrived.route, {{.seq = header.ack, .flags = flag::rst}});
    } else if (!header.has(flag::rst)) {
        transmit(at, arrived.route, {{.ack = header.seq + 1, .flags = flag::rst | flag::ack}});
    }
}

void tester::start_trials() {
    if (!to_target_) {
        to_target_ = stations_[0]->route_to(config_.target, now_);
    }
    if (to_target_ && !target_listens_ && running_.empty()) {
        start(nullptr, reach_target_.front().cases.front());
    }
    // A path may rewrite ports, so its connections can be told apart only by running one at a time.
    while (target_listens_ && running_.size() < (tested_ == role::path ? 1 : config_.parallel)) {
        agenda::item* item = agenda_.take(agenda::attempt::first);
        if (item == nullptr) {
            break;
        }
        start(item, *item->script);
    }
    // A repeat runs alone, in case our other connections spoiled the first attempt. They can fill a short
    // listen queue, and so make a server use SYN cookies.
    if (agenda::item* item =
            target_listens_ && running_.empty() ? agenda_.take(agenda::attempt::repeat) : nullptr) {
        start(item, *item->script);
    }
}

tester::connection& tester::start(agenda::item* item, const script& steps) {
    began_ = std::min(began_, now_);
    connection& made = running_.emplace_back();
    made.item = item;
    if (to_target_) {
        made.routes[0] = to_target_;
        made.routes[0]->local.port = static_cast<uint16_t>(next_port_++ | lowest_port);
        connections_.insert_or_assign({side::client, made.routes[0]->local.port, config_.target},
                                      known_connection{&made});
    }
    const auto isn = [&] { return seq32{static_cast<uint32_t>(random_.next())}; };
    endpoint client(isn(), fmt::format("GET {} HTTP/1.1\r\nHost: {}\r\n", config_.http_path,
                                       wire::to_string(config_.target)));
    endpoint server(isn(), "HTTP/1.1 200 OK\r\n");
    const auto send = [this, &made](side from, const segment& leaving) {
        const std::optional<route>& way = made.routes[static_cast<size_t>(from)];
        return way ? transmit(from, *way, leaving) : 0;
    };
    made.trial.emplace(steps, std::move(client), std::move(server), send, round_trip_);
    return made;
}

void tester::finish_trials() {
    std::string unreachable;
    for (auto each = running_.begin(); each != running_.end();) {
        last_activity_ = now_;
        const std::optional<verdict>& outcome = each->trial->outcome();
        if (!outcome) {
            ++each;
            continue;
        }
        round_trip_ = each->trial->round_trip() ? each->trial->round_trip() : round_trip_;
        if (each->item != nullptr) {
            agenda_.record(*each->item, *outcome);
        } else if (outcome->result == result::pass) {
            target_listens_ = true;
        } else if (++failures_to_reach_ == attempts_to_reach) {
            unreachable = !outcome->frames.back().sent && outcome->frames.back().side == side::client
                              ? "refused the connection"
                              : "did not answer a SYN without ECN";
        }
        for (auto& [key, known] : connections_) {
            known.open = known.open == &*each ? nullptr : known.open;
        }
        each = running_.erase(each);
        done_ = agenda_.done();
    }
    if (!unreachable.empty()) {
        stop(fmt::format("{} {}", wire::to_string(config_.target), unreachable));
    }
}

void tester::check_limits() {
    if (done_) {
        return;
    }
    if (began_ != never && now_ - began_ >= config_.time_limit) {
        stop(fmt::format("the time limit of {:g} s ran out", to_seconds(config_.time_limit)));
    } else if (frames_sent_ >= config_.most_frames) {
        stop(fmt::format("the limit of {} frames was reached", config_.most_frames));
    } else if (tested_ == role::client && now_ - last_activity_ >= config_.client_wait) {
        stop(fmt::format(
            "{} to port {} within {:g} s; each rule needs a new connection, so run the client in a loop",
            client_address_ ? "the client did not connect again" : "no client connected", config_.server_port,
            to_seconds(config_.client_wait)));
    } else if (tested_ != role::client && !to_target_ && now_ - first_poll_ >= longest_neighbour_wait) {
        stop(fmt::format("the next hop to {} did not answer ARP or NDP",
                         wire::to_string(config_.target.address)));
    }
}

void tester::stop(const std::string& problem) {
    for (connection& each : running_) {
        each.trial->abandon(problem, now_);
    }
    running_.clear();
    connections_.clear();
    agenda_.give_up(problem);
    problems_.push_back(problem);
    done_ = true;
}

uint64_t tester::transmit(side from, const route& way, const segment& leaving) {
    const std::vector<uint8_t> frame = frame_of(way, leaving);
    stations_[static_cast<size_t>(from)]->transmit(frame);
    ++frames_sent_;
    return record(frame);
}

uint64_t tester::record(wire::bytes frame) {
    if (on_frame) {
        on_frame(now_, frame);
    }
    return ++frames_;
}

findings tester::results() const {
    const std::string peer = tested_ != role::client ? wire::to_string(config_.target)
                             : client_address_       ? wire::to_string(*client_address_)
                                                     : "(none)";
    return {tested_,      tested_ == role::path ? "to " + peer : peer, agenda_.results(), problems_,
            frames_sent_, began_ == never ? 0s : now_ - began_};
}

}  // namespace aceline::conform
