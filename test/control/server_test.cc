#include "control/server.h"

#include <gmock/gmock.h>
#include <unistd.h>

#include <filesystem>
#include <fstream>

#include "base/error.h"
#include "control/client.h"
#include "control/request.h"

namespace aceline::control {
namespace {

class control_socket : public testing::Test {
protected:
    ~control_socket() override { std::filesystem::remove_all(folder); }

    // It answers `flows` without end.
    static void answer(std::string_view asked, const client_connection& client) {
        if (asked.find("capture") != std::string_view::npos) {
            client.keep();
            client.send(std::string(1 << 20, ' ') + '\n');
        }
        while (asked.find("flows") != std::string_view::npos) {
            client.send(std::string(4096, ' '));
        }
        client.send("{\"result\":1}\n");
    }

    const std::string folder = testing::TempDir() + "aceline-control-" + std::to_string(getpid());
    const std::string path = folder + "/control.sock";
};

TEST_F(control_socket, is_for_its_owner_only) {
    const descriptor listener = listen_at(path);
    using std::filesystem::perms;
    EXPECT_EQ(std::filesystem::status(path).permissions(), perms::owner_read | perms::owner_write);
}

TEST_F(control_socket, replaces_only_a_socket_that_nobody_serves) {
    listen_at(path);
    const descriptor listener = listen_at(path);
    EXPECT_THAT([&] { listen_at(path); },
                testing::ThrowsMessage<std::runtime_error>(testing::HasSubstr("another appliance")));
    std::ofstream(folder + "/file") << "precious";
    EXPECT_THROW(listen_at(folder + "/file"), input_error);
    EXPECT_EQ(std::filesystem::file_size(folder + "/file"), 8U);
}

TEST_F(control_socket, clients_that_neither_ask_nor_read_hold_up_nobody_and_evict_no_capture) {
    std::vector<descriptor> silent;
    std::vector<call> deaf;
    const server commands(listen_at(path), {is_complete_request, answer});
    call capture(path, "capture");
    for (int i = 0; i < 150; ++i) {
        send_all(silent.emplace_back(connect_to(path)), "{");
    }
    deaf.reserve(80);
    for (int i = 0; i < 80; ++i) {
        deaf.emplace_back(path, "flows");
    }
    EXPECT_EQ(call(path, "stats").result(), "1");
    size_t captured = 0;
    EXPECT_EQ(capture.result([&](std::string_view part) { captured += part.size(); }), "1");
    EXPECT_EQ(captured, 1U << 20);
}

TEST_F(control_socket, an_immediate_request_passes_all_that_wait) {
    std::promise<void> release;
    const std::shared_future<void> released = release.get_future();
    const auto is_stats = [](std::string_view asked) {
        return asked.find("stats") != std::string_view::npos;
    };
    const auto slowly = [&](std::string_view asked, const client_connection& client) {
        if (!is_stats(asked)) {
            released.wait();
        }
        answer(asked, client);
    };
    const server commands(listen_at(path),
                          {.is_complete = is_complete_request, .answer = slowly, .is_immediate = is_stats});
    std::vector<call> slow;
    slow.reserve(200);
    for (int i = 0; i < 200; ++i) {
        slow.emplace_back(path, "reload");
    }
    EXPECT_EQ(call(path, "stats").result(), "1");
    release.set_value();
    for (call& each : slow) {
        EXPECT_EQ(each.result(), "1");
    }
}

}  // namespace
}  // namespace aceline::control
