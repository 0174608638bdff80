// The stored format. A file of each version stays in this folder, unchanged, for as long as releases read it.
// WRITE_SNAPSHOT=FILE writes the file for a new version.
#include <filesystem>
#include <fstream>

#include "base/error.h"
#include "test/service/rig.h"

namespace aceline::service::test {
namespace {

std::string numbered_lines(size_t count) {
    std::string text;
    for (size_t line = 0; line < count; ++line) {
        text += "line " + std::to_string(1000 + line) + "\n";
    }
    return text;
}

// Inline, with an address of its own for a proxy and for HTTP.
class stored_snapshot : public inline_rig {
protected:
    stored_snapshot() {
        config.net = emulated::host_settings({{"198.18.0.1/24"}}).net;
        config.services.listeners = {
            {"web", at("198.18.0.1:81"), {}, proxy_settings{.servers = {at("198.18.0.2:80")}}},
            {"http", at("198.18.0.1:82"), {}, terminate_kind::http}};
        mode().sides[0].profile.cc.congestion = cc::algorithm::named("reno").value();
    }

    // A flow of each kind, a TIME-WAIT, marks, and data that is in flight, unsent and beyond a hole.
    std::vector<uint8_t> make_sample() {
        start({.workers = 2});
        const auto [first_to_close, last_to_close] = open(target);
        first_to_close.leg.shutdown();
        net.run_for(50ms);
        last_to_close.leg.shutdown();
        const auto [near, far] = open("[2001:db8::9]:80");
        client->connect(at("198.18.0.1:81")).write("to the proxy");
        stream& browser = client->connect(at("198.18.0.1:82"));
        net.run_for(100ms);
        lan->backward.filter([](frame&) { return fate::drop; });
        lan->forward.filter([](frame& sent) {
            sent.set_ecn(wire::ecn_codepoint::ce);
            return sent.has_data() && sent.payload().size() == 4 ? fate::drop : fate::pass;
        });
        browser.write("GET /50000 HTTP/1.1\r\n\r\nGET /1");
        far.write(numbered_lines(2000));
        for (const char* part : {"first", "lost", "beyond"}) {
            near.write(part);
            net.run_for(1ms);
        }
        net.run_for(20ms);
        return box->freeze();
    }

    static std::vector<uint8_t> read_file(const std::string& name) {
        std::ifstream file(std::filesystem::path(ACELINE_SNAPSHOTS) / name, std::ios::binary);
        return {std::istreambuf_iterator<char>(file), {}};
    }

    flow_report flow_of(std::string_view service) {
        const std::vector<flow_report> flows = box->flows();
        return flows.at(std::ranges::find(flows, service, &flow_report::service) - flows.begin());
    }

    void expect_sample(const std::vector<uint8_t>& snapshot) {
        std::string resent;
        lan->backward.clear_callbacks();
        lan->forward.filter([](frame&) { return fate::drop; });
        lan->backward.filter([&](frame& sent) {
            if (sent.has_data() && sent.tcp->source_port == 80 && resent.empty()) {
                resent.assign(sent.payload().begin(), sent.payload().end());
            }
            return fate::drop;
        });
        wan->forward.filter([](frame&) { return fate::drop; });
        ASSERT_EQ(box->restore(snapshot, {.workers = 3}).kept, 3);

        const flow_report split = flow_of("inline");
        EXPECT_EQ(to_string(split.client.key.local()), "[2001:db8::9]:80");
        EXPECT_EQ(split.client.state, "established");
        EXPECT_EQ(split.client.feedback, ecn::mode::accecn);
        EXPECT_EQ(split.client.congestion, "reno");
        EXPECT_EQ(split.client.bytes_received, 5);
        EXPECT_EQ(split.client.received.ce_bytes, 11);
        EXPECT_GT(split.client.unsent, 0);
        EXPECT_EQ(split.client.unsent + split.client.in_flight, 20'000);
        EXPECT_EQ(split.server.value().bytes_received, 20'000);
        EXPECT_EQ(flow_of("web").server.value().bytes_acknowledged, 12);
        EXPECT_GT(flow_of("http").client.unsent + flow_of("http").client.in_flight, 50'000);
        EXPECT_GT(box->counter("tcp", "time_wait"), 0);
        EXPECT_EQ(count("flows_opened"), 4);

        net.run_for(2s);
        EXPECT_GT(resent.size(), 1000);
        EXPECT_NE(numbered_lines(2000).find(resent), std::string::npos);
        lan->backward.clear_callbacks();
    }
};

TEST_F(stored_snapshot, of_this_release_is_restored) {
    const std::vector<uint8_t> snapshot = make_sample();
    if (const char* file = std::getenv("WRITE_SNAPSHOT")) {
        std::ofstream(file, std::ios::binary)
            .write(reinterpret_cast<const char*>(snapshot.data()), std::ssize(snapshot));
    }
    expect_sample(snapshot);
}

TEST_F(stored_snapshot, of_version_1_is_restored) {
    start();
    net.run_for(1s);
    expect_sample(read_file("version-1.snapshot"));
}

TEST_F(stored_snapshot, of_a_later_version_is_refused_by_name) {
    std::vector<uint8_t> snapshot = read_file("version-1.snapshot");
    snapshot.at(16) = pipeline::snapshot_version + 1;
    try {
        pipeline::snapshot_reader(pipeline::source_of(snapshot)).header();
        FAIL();
    } catch (const input_error& error) {
        EXPECT_TRUE(std::string_view(error.what())
                        .starts_with("the snapshot has version " + std::to_string(snapshot[16])));
    }
}

TEST_F(stored_snapshot, that_is_cut_short_is_refused) {
    start();
    const std::vector<uint8_t> whole = read_file("version-1.snapshot");
    ASSERT_GT(whole.size(), 20'000);
    for (size_t length = whole.size() - 1; length != 0; length = length * 2 / 3) {
        EXPECT_THROW(box->restore(std::span(whole).first(length)), damaged_archive) << length;
    }
}

}  // namespace
}  // namespace aceline::service::test
