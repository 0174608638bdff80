#include "service/http_request.h"
#include "service/pattern.h"
#include "test/service/rig.h"

namespace aceline::service::test {
namespace {

wire::bytes bytes_of(std::string_view text) {
    return {reinterpret_cast<const uint8_t*>(text.data()), text.size()};
}

class terminate : public proxy_rig {
protected:
    stream& connect_to(terminate_kind kind) {
        web().action = kind;
        start();
        return client->connect(at(front));
    }
};

TEST_F(terminate, echo_returns_everything_and_then_closes) {
    stream& near = connect_to(terminate_kind::echo);
    const std::string text = random_text(500'000);
    near.write(text);
    near.leg.shutdown();
    ASSERT_TRUE(eventually([&] { return near.closed == close_reason::finished; }));
    EXPECT_TRUE(near.received == text);
    expect_all_released();
}

TEST_F(terminate, echo_stops_taking_what_it_cannot_return) {
    stream& near = connect_to(terminate_kind::echo);
    stop_reading();
    near.write(random_text(5'000'000));
    net.run_for(5s);
    EXPECT_LT(near.leg.report().bytes_acknowledged, 500'000);
}

TEST_F(terminate, discard_says_nothing) {
    stream& near = connect_to(terminate_kind::discard);
    near.write(random_text(200'000));
    near.leg.shutdown();
    ASSERT_TRUE(eventually([&] { return near.closed == close_reason::finished; }));
    EXPECT_EQ(near.received, "");
    expect_all_released();
}

TEST_F(terminate, source_outlasts_a_half_close) {
    stream& near = connect_to(terminate_kind::source);
    near.leg.shutdown();
    ASSERT_TRUE(eventually([&] { return near.received.size() > 500'000; }));
    EXPECT_TRUE(pattern().matches(bytes_of(near.received)));
    near.leg.abort();
    expect_all_released();
}

TEST_F(terminate, http_answers_pipelined_requests_in_order) {
    stream& near = connect_to(terminate_kind::http);
    near.write(
        "GET /300000 HTTP/1.1\r\nHost: x\r\n\r\nHEAD /5 HTTP/1.1\r\n\r\nGET /x HTTP/1.1\r\n\r\n"
        "GET /0 HTTP/1.1\r\nCONNECTION: Close\r\n\r\nGET /1 HTTP/1.1\r\n\r\n");
    ASSERT_TRUE(eventually([&] { return near.ended; }));
    const std::string head = "HTTP/1.1 200 OK\r\nContent-Length: 300000\r\nConnection: keep-alive\r\n\r\n";
    ASSERT_TRUE(near.received.starts_with(head));
    EXPECT_TRUE(pattern().matches(bytes_of(near.received).subspan(head.size(), 300'000)));
    EXPECT_EQ(near.received.substr(head.size() + 300'000),
              "HTTP/1.1 200 OK\r\nContent-Length: 5\r\nConnection: keep-alive\r\n\r\n"
              "HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\nConnection: keep-alive\r\n\r\n"
              "HTTP/1.1 200 OK\r\nContent-Length: 0\r\nConnection: close\r\n\r\n");
}

TEST_F(terminate, http_finishes_its_answer_to_a_client_that_half_closed) {
    stream& near = connect_to(terminate_kind::http);
    near.write("GET /400000 HTTP/1.1\r\n\r\n");
    near.leg.shutdown();
    ASSERT_TRUE(eventually([&] { return near.closed == close_reason::finished; }));
    EXPECT_EQ(near.received.size() - near.received.find("\r\n\r\n") - 4, 400'000);
}

TEST(http_parser, gives_the_same_answer_however_the_request_is_cut) {
    using enum http_request::outcome;
    const std::string padding(500, 'x');
    const std::vector<std::tuple<std::string, http_request::outcome, uint64_t, bool>> cases{
        {"\r\nGET /12 HTTP/1.1\r\nCookie: " + padding + "\r\n\r\n", ok, 12, true},
        {"GET /12?a=b HTTP/1.0\n\n", ok, 12, false},
        {"GET / HTTP/1.0\r\nConnection: Keep-Alive\r\nContent-Length: 0\r\n\r\n", ok, 0, true},
        {"GET /-1 HTTP/1.1\r\n\r\n", not_found, 0, true},
        {"GET /99999999999999999999 HTTP/1.1\r\n\r\n", not_found, 0, true},
        {"GET /1 HTTP/1.1\r\nContent-Length: 10\r\n", bad_request, 1, false},
        {"POST /1 HTTP/1.1\r\n", bad_method, 0, false},
        {"GET /" + padding + " HTTP/1.1\r\n", bad_request, 0, false},
        {"hello\r\n", bad_request, 0, false}};
    for (const auto& [text, status, length, keep_alive] : cases) {
        for (size_t cut = 0; cut < text.size(); ++cut) {
            http_request_parser parser;
            wire::bytes first = bytes_of(text).first(cut);
            wire::bytes second = bytes_of(text).subspan(cut);
            ASSERT_FALSE(parser.parse(first)) << text;
            const http_request request = parser.parse(second).value();
            ASSERT_EQ(std::tuple(request.status, request.length, request.keep_alive),
                      std::tuple(status, length, keep_alive))
                << text;
        }
    }
}

}  // namespace
}  // namespace aceline::service::test
