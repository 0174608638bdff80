#include "service/health_reply.h"
#include "service/rotation.h"
#include "test/service/rig.h"

namespace aceline::service::test {
namespace {

// The reply arrives a byte at a time, and the server then closes.
std::string verdict_on(const health_check& config, std::string_view reply) {
    health_reply judged(config);
    for (size_t i = 0; i < reply.size(); ++i) {
        if (const std::optional<check_result> result = judged.add(reply.substr(i, 1))) {
            return result->passed() ? "pass" : describe(*result);
        }
    }
    return describe(judged.give_up(check_result::kind::closed));
}

TEST(health_replies, http_is_judged_by_its_final_status) {
    const health_check http{.http = http_check{}};
    EXPECT_EQ(verdict_on(http, "HTTP/1.1 200 OK\r\n"), "pass");
    EXPECT_EQ(verdict_on(http, "HTTP/1.0 302\n"), "pass");
    EXPECT_EQ(verdict_on(http, "HTTP/1.1 503 Service Unavailable\r\n"), "HTTP status 503");
    EXPECT_EQ(verdict_on(http, "HTTP/1.1 103 Early Hints\r\nLink: x\r\n\r\nHTTP/1.1 500 \r\n"),
              "HTTP status 500");
    for (const char* other : {"SSH-2.0", "HTTP/1.1 2000 OK\r\n", "HTTP/1.1 20x\r\n", "HTTP/1.1\r\n"}) {
        EXPECT_EQ(verdict_on(http, other), "the reply is not HTTP") << other;
    }
    EXPECT_EQ(verdict_on(http, "HTTP/1.1 20"), "it closed the connection before its reply was complete");
    EXPECT_EQ(verdict_on({.http = http_check{.statuses = {{401, 401}}}}, "HTTP/1.1 200 OK\r\n"),
              "HTTP status 200");
}

TEST(health_replies, expected_text_is_sought_in_the_body_and_across_chunks) {
    const health_check http{.http = http_check{}, .expect = "OK"};
    const std::string lacking = "the reply lacks the expected text";
    EXPECT_EQ(verdict_on(http, "HTTP/1.1 200 OK\r\n\r\nall OK"), "pass");
    EXPECT_EQ(verdict_on(http, "HTTP/1.1 200 OK\r\n\r\nbroken"), lacking);
    EXPECT_EQ(verdict_on(http, "HTTP/1.1 200 OK\r\nTransfer-Encoding: Chunked\r\n\r\n1\r\nO\r\n1\r\nK\r\n"),
              "pass");
    EXPECT_EQ(verdict_on({.expect = "+PONG"}, "+PONG\r\n"), "pass");
    EXPECT_EQ(verdict_on({.expect = "+PONG"}, "-LOADING\r\n"), lacking);
    EXPECT_EQ(verdict_on({.send = "?"}, "!"), "pass");
    const health_check late{.expect = "x"};
    EXPECT_FALSE(health_reply(late).add(std::string(health_reply::most_bytes, ' ') + 'x')->passed());
}

TEST(weighted_rotation, interleaves_and_gives_a_returning_member_no_burst) {
    rotation turns;
    turns.add(0, 4);
    turns.add(1, 2);
    turns.add(2, 1);
    const auto take = [&](int count, uint32_t absent) {
        std::string order;
        while (count-- > 0) {
            order += std::to_string(*turns.next([&](uint32_t index) { return index != absent; }));
        }
        return order;
    };
    EXPECT_EQ(take(14, 9), "00100120010012");
    EXPECT_EQ(take(6, 0), "112112");
    EXPECT_EQ(take(7, 9), "0010012");
    EXPECT_FALSE(turns.next([](uint32_t) { return false; }));
}

class checked_pool : public proxy_rig {
protected:
    checked_pool() { pool().health = health_check{.interval = 1s, .timeout = 500ms, .rise = 1, .fall = 2}; }

    // Answers each request with `reply`, and returns the last request.
    std::string serve_for(duration span, std::string_view reply) {
        std::string request;
        for (const instant end = net.now() + span; net.now() < end; net.run_for(20ms)) {
            for (stream& far : server->accepted) {
                if (!far.received.empty() && !far.closed) {
                    request = std::exchange(far.received, {});
                    far.write(reply);
                }
            }
        }
        return request;
    }
    bool is_up() { return box->worker().report().servers.at(0).up; }
};

TEST_F(checked_pool, an_http_check_follows_the_status_and_fails_on_silence) {
    pool().health->http = http_check{.path = "/healthz"};
    start();
    EXPECT_EQ(
        serve_for(3s, "HTTP/1.1 503 Busy\r\n\r\n"),
        "GET /healthz HTTP/1.1\r\nHost: 198.18.1.2:80\r\nUser-Agent: aceline\r\nConnection: close\r\n\r\n");
    EXPECT_FALSE(is_up());
    serve_for(2s, "HTTP/1.1 204 No Content\r\n\r\n");
    EXPECT_TRUE(is_up());
    net.run_for(3s);
    EXPECT_FALSE(is_up());
}

TEST_F(checked_pool, a_request_goes_to_the_check_port_behind_a_proxy_header) {
    pool().proxy_protocol = proxy_protocol::v1;
    pool().health->port = 81;
    pool().health->send = "PING\r\n";
    pool().health->expect = "+PONG";
    start();
    server->listening = {81};
    const std::string request = serve_for(3s, "+PONG\r\n");
    EXPECT_TRUE(request.starts_with("PROXY TCP4 198.18.1.1 198.18.1.2 ") &&
                request.ends_with(" 81\r\nPING\r\n"))
        << request;
    EXPECT_GE(count("health_checks") - count("health_checks_failed"), 2);
}

TEST_F(checked_pool, reloads_faster_than_the_checks_neither_starve_nor_hasten_them) {
    start();
    server->silent = {80};
    server->listening = {};
    for (int i = 0; i < 40; ++i) {
        pool().retries = i % 2;
        box->reconfigure(config);
        net.run_for(100ms);
    }
    EXPECT_FALSE(is_up());
    EXPECT_LE(count("health_checks"), 8);
}

}  // namespace
}  // namespace aceline::service::test
