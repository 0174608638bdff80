// Runs rules against a server, a client or a path. Like a worker, it reads no clock, so tests run it on
// virtual time.
#pragma once

#include <list>
#include <map>

#include "app/conform/agenda.h"
#include "app/conform/station.h"
#include "app/conform/trial.h"
#include "base/random.h"

namespace aceline::conform {

struct settings {
    wire::endpoint target;        // what our client connects to
    uint16_t server_port = 5001;  // what our server listens on
    std::string http_path = "/";
    uint32_t parallel = 4;
    duration time_limit = 55s;   // from the first connection
    duration client_wait = 30s;  // for a client's next connection
    uint64_t most_frames = 60'000;
    uint64_t seed = 1;
};

class tester {
public:
    // With only a client station it tests a server, with only a server station a client, and with both the
    // path between them. The rules and the stations must outlive it.
    tester(const settings& config, const std::vector<rule>& rules, station* client, station* server);
    tester(const tester&) = delete;
    tester& operator=(const tester&) = delete;

    // Returns the number of frames that arrived.
    size_t poll(instant now);
    instant next_deadline() const;
    // Resets the open connections, and leaves what remains untested.
    void stop(const std::string& problem);

    bool done() const { return done_; }
    progress so_far() const { return agenda_.so_far(); }
    findings results() const;

    // Sees each TCP frame of the test, in the order of the frame numbers.
    std::function<void(instant, wire::bytes)> on_frame;

private:
    struct connection {
        agenda::item* item =
            nullptr;  // null for the first connection, which only checks that the target listens
        std::array<std::optional<route>, 2> routes;
        std::optional<conform::trial> trial;
    };
    // Our side, our port, and the peer.
    using connection_key = std::tuple<side, uint16_t, wire::endpoint>;
    struct known_connection {
        connection* open;  // null once its trial is over
        seq32 peer_isn;
    };

    void receive(side at, const addressed_segment& arrived, wire::bytes frame);
    connection* accept(const addressed_segment& syn);
    void refuse(side at, const addressed_segment& arrived);
    void start_trials();
    connection& start(agenda::item* item, const script& steps);
    void finish_trials();
    void check_limits();
    uint64_t transmit(side from, const route& way, const segment& leaving);
    uint64_t record(wire::bytes frame);

    settings config_;
    role tested_;
    std::array<station*, 2> stations_;
    agenda agenda_;
    std::vector<rule> reach_target_;
    random_source random_;
    uint16_t next_port_;

    std::list<connection> running_;
    std::map<connection_key, known_connection> connections_;
    std::optional<route> to_target_;
    std::optional<wire::ip_address> client_address_;  // the first client; any other is ignored
    std::optional<duration> round_trip_;
    bool target_listens_ = false;
    int failures_to_reach_ = 0;

    instant now_{};
    instant first_poll_ = never;
    instant began_ = never;
    instant last_activity_{};
    uint64_t frames_ = 0;
    uint64_t frames_sent_ = 0;
    std::vector<std::string> problems_;
    bool done_ = false;
};

}  // namespace aceline::conform
