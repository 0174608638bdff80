// The sender's and receiver's data structures, against plain models.
#include <gtest/gtest.h>

#include <algorithm>
#include <deque>
#include <numeric>
#include <set>

#include "base/random.h"
#include "tcp/receive/reassembly.h"
#include "tcp/receive/receive_window.h"
#include "tcp/recovery/scoreboard.h"
#include "tcp/send/pacer.h"
#include "tcp/send/send_queue.h"
#include "tcp/send/waiting_line.h"
#include "wire/flow_key.h"

namespace aceline::tcp {
namespace {

constexpr seq32 near_wrap{0xffff'f000};

class structures : public testing::Test {
protected:
    structures() {
        random_source random(1);
        std::ranges::generate(stream, [&] { return static_cast<uint8_t>(random.next()); });
    }
    void TearDown() override { EXPECT_EQ(buffers.in_use(), 0); }

    packet::slice part_of_stream(uint32_t offset, uint32_t length) {
        packet::slice part = blank_slice(buffers);
        part.append(wire::bytes(stream).subspan(offset, length));
        return part;
    }
    packet::slice constant(uint32_t length) {
        return packet::slice::of_constant(wire::bytes(stream).first(length));
    }

    packet::pool buffers{{.buffers = 4095, .per_core_cache = 0}};
    block_pool memory;
    std::vector<uint8_t> stream = std::vector<uint8_t>(200'000);
};

TEST_F(structures, reassembly_restores_any_order_and_overlap) {
    for (uint64_t seed = 0; seed < 30; ++seed) {
        random_source random(seed);
        constexpr uint32_t total = 8000;
        reassembly queue(memory);
        std::vector<bool> held(total + 1);
        std::vector<uint8_t> delivered;
        while (delivered.size() < total) {
            const auto next = static_cast<uint32_t>(delivered.size());
            const auto start =
                static_cast<uint32_t>(random.chance(0.1) ? next : next + random.below(total - next));
            const auto length = static_cast<uint32_t>(1 + random.below(std::min(total - start, 300U)));
            const bool overlaps =
                std::any_of(held.begin() + start, held.begin() + start + length, std::identity{});
            std::array parts{part_of_stream(start, length / 2),
                             part_of_stream(start + length / 2, length - length / 2)};
            ASSERT_EQ(queue.insert(near_wrap + start, parts).has_value(), overlaps);
            std::fill_n(held.begin() + start, length, true);
            for (const packet::slice& ready : queue.take_from(near_wrap + next)) {
                delivered.insert(delivered.end(), ready.bytes().begin(), ready.bytes().end());
            }

            wire::tcp_options options;
            queue.describe(options, 3);
            ASSERT_EQ(options.sack_count == 0, queue.empty());
            for (const wire::sack_block block : options.sack_blocks()) {
                const auto from = held.begin() + block.start.since(near_wrap);
                const auto to = held.begin() + block.end.since(near_wrap);
                ASSERT_TRUE(std::all_of(from, to, std::identity{}) && !from[-1] && !*to);
            }
            if (start != next) {
                ASSERT_TRUE(
                    (near_wrap + start)
                        .within(options.sack[0].start, options.sack[0].end.since(options.sack[0].start)));
            }
        }
        EXPECT_TRUE(std::equal(delivered.begin(), delivered.end(), stream.begin()));
        EXPECT_EQ(queue.buffers(), 0);
    }
}

TEST_F(structures, tiny_segments_share_buffers) {
    reassembly behind_hole(memory);
    send_queue unsent(memory);
    for (uint32_t offset = 0; offset < 10'000; ++offset) {
        std::array one{part_of_stream(offset, 1)};
        behind_hole.insert(near_wrap + offset, one);
        unsent.push(part_of_stream(offset, 1), 1448);
    }
    EXPECT_EQ(behind_hole.buffers(), 10);
    EXPECT_EQ(unsent.buffers(), 7);
    EXPECT_EQ(buffers.in_use(), 17);
}

TEST_F(structures, resegmenting_keeps_the_bytes_and_half_fills_segments) {
    for (const uint32_t limit : {52U, 536U, 1440U, 1448U, 2000U}) {
        random_source random(limit);
        send_queue unsent(memory);
        for (uint32_t offset = 0; offset < 100'000;) {
            const auto length = static_cast<uint32_t>(random.chance(0.5) ? 1448 : 1 + random.below(2000));
            unsent.push(part_of_stream(offset, length), 1024);
            offset += length;
        }
        const uint32_t total = unsent.bytes();
        uint32_t offset = 0;
        uint32_t segments = 0;
        for (; !unsent.empty(); ++segments) {
            const packet::slice segment = unsent.take(unsent.next_size(limit), buffers);
            ASSERT_LE(segment.size(), limit);
            ASSERT_TRUE(
                std::ranges::equal(segment.bytes(), wire::bytes(stream).subspan(offset, segment.size())));
            offset += segment.size();
        }
        EXPECT_EQ(offset, total);
        EXPECT_LT(segments, 2 * total / limit);
        EXPECT_EQ(unsent.buffers(), 0);
    }
}

TEST_F(structures, one_short_segment_does_not_make_the_rest_be_copied) {
    send_queue unsent(memory);
    for (uint32_t i = 0; i < 10; ++i) {
        unsent.push(part_of_stream(i * 1448, 1448), 1448);
    }
    unsent.take(1436, buffers);
    while (!unsent.empty()) {
        const uint32_t size = unsent.next_size(1448);
        EXPECT_FALSE(unsent.must_copy_for(size));
        unsent.take(size, buffers);
    }
}

TEST_F(structures, scoreboard_totals_follow_a_model) {
    for (uint64_t seed = 0; seed < 30; ++seed) {
        random_source random(seed);
        flight records(memory);
        std::vector<seq32> bounds{near_wrap};
        for (int i = 0; i < 200; ++i) {
            const auto length = static_cast<uint32_t>(1 + random.below(1448));
            records.push(constant(length), bounds.back(), instant{i * 1ms});
            bounds.push_back(bounds.back() + length);
        }
        scoreboard board(records, memory);
        std::set<size_t> sacked;
        uint32_t delivered_bytes = 0;
        for (size_t acknowledged = 0; acknowledged < 200;) {
            delivery delivered;
            const size_t from = acknowledged + random.below(200 - acknowledged);
            const size_t to = std::min<size_t>(from + 1 + random.below(6), 200);
            board.sack({bounds[from], bounds[to]}, {instant{1s}, 1ms}, delivered);
            for (size_t i = from; i < to; ++i) {
                sacked.insert(i);
            }
            acknowledged = std::min<size_t>(acknowledged + random.below(4), 200);
            packet::release_batch done;
            board.acknowledge(bounds[acknowledged], {instant{1s}, 1ms}, delivered, done);
            board.detect_losses(instant{1s}, 0s);
            delivered_bytes += delivered.bytes;

            uint32_t sacked_bytes = 0;
            uint32_t lost_bytes = 0;
            for (size_t i = acknowledged; i < 200; ++i) {
                const uint32_t length = bounds[i + 1].since(bounds[i]);
                sacked_bytes += sacked.contains(i) ? length : 0;
                lost_bytes += !sacked.contains(i) && i < *sacked.rbegin() ? length : 0;
            }
            ASSERT_EQ(board.sacked_bytes(), sacked_bytes);
            ASSERT_EQ(board.lost_bytes(), lost_bytes);
        }
        EXPECT_EQ(delivered_bytes, bounds.back().since(near_wrap));
        EXPECT_TRUE(board.blank());
    }
}

TEST_F(structures, a_lost_retransmission_is_found_and_goes_first) {
    flight records(memory);
    for (uint32_t i = 0; i < 4; ++i) {
        records.push(constant(100), near_wrap + i * 100, instant{});
    }
    scoreboard board(records, memory);
    delivery delivered;
    board.sack({near_wrap + 300, near_wrap + 400}, {instant{10ms}, 10ms}, delivered);
    board.detect_losses(instant{10ms}, 0s);
    EXPECT_EQ(board.lost_bytes(), 300);
    board.note_resent(board.next_lost(), instant{10ms});
    board.note_resent(board.next_lost(), instant{11ms});
    board.sack({near_wrap + 100, near_wrap + 200}, {instant{21ms}, 10ms}, delivered);
    EXPECT_EQ(board.detect_losses(instant{21ms}, 2ms), instant{22ms});
    EXPECT_EQ(board.detect_losses(instant{22ms}, 2ms), never);
    EXPECT_EQ(records.at(board.next_lost()).seq, near_wrap);
}

// These all have one Toeplitz hash and one XOR of their fields.
TEST(flow_hash, spreads_flows_chosen_to_collide_and_depends_on_the_key) {
    const wire::flow_hasher ours(secret{{1, 2}});
    const wire::flow_hasher another(secret{{1, 3}});
    std::vector<uint32_t> chain_lengths(65536);
    uint32_t same_bucket = 0;
    for (uint32_t i = 0; i < chain_lengths.size(); ++i) {
        const std::array<uint8_t, 4> address{198, 18, static_cast<uint8_t>(i >> 8), static_cast<uint8_t>(i)};
        const wire::flow_key key{.remote_address = wire::ip_address::load_v4(address.data()),
                                 .local_port = 80,
                                 .remote_port = static_cast<uint16_t>(i)};
        ++chain_lengths[ours(key) % 65536];
        same_bucket += ours(key) % 65536 == another(key) % 65536 ? 1 : 0;
    }
    EXPECT_LE(std::ranges::max(chain_lengths), 12);
    EXPECT_LE(same_bucket, 12);
}

TEST(pacer, yields_senders_in_time_order_whatever_is_moved_or_removed) {
    random_source random(3);
    pacer heap(*std::pmr::new_delete_resource());
    std::array<paced, 300> senders;
    std::array<instant, 300> due;
    due.fill(never);
    for (int step = 0; step < 3000; ++step) {
        const size_t which = random.below(senders.size());
        due[which] = random.chance(0.3) ? never : instant{duration{random.below(1'000'000)}};
        due[which] == never ? heap.remove(senders[which]) : heap.add(senders[which], due[which]);
        ASSERT_EQ(heap.next_deadline(), std::ranges::min(due));
    }
    while (heap.next_deadline() != never) {
        const instant first = heap.next_deadline();
        ASSERT_EQ(first, std::ranges::min(due));
        ASSERT_EQ(std::exchange(due[&heap.pop() - senders.data()], never), first);
    }
    EXPECT_EQ(std::ranges::min(due), never);
}

TEST(receive_window, small_segments_cannot_push_a_closed_edge_on) {
    receive_window window;
    window.set_target(65535);
    window.start(near_wrap, 10);
    const seq32 edge = window.edge();
    for (seq32 next = near_wrap; next != edge; next += 1) {
        ASSERT_FALSE((next + (uint32_t{window.offer(next, 0, 1448)} << 10)).after(edge));
    }
    EXPECT_EQ(window.edge(), edge);
}

TEST(receive_window, opens_to_a_segment_whatever_the_scale_hides_of_the_old_one) {
    for (uint32_t left = 0; left < 2048; left += 8) {
        receive_window window;
        window.set_target(2896);
        window.start(near_wrap, 10);
        EXPECT_EQ(window.offer(window.edge() - left, 2896, 1448), 2) << left;
    }
}

TEST(waiting_line, keeps_its_order_as_senders_join_at_either_end_and_leave) {
    block_pool memory;
    waiting_line line(memory);
    std::array<waiter, 50> senders;
    std::deque<waiter*> model;
    random_source random(1);
    for (int step = 0; step < 20'000; ++step) {
        waiter& sender = senders[random.below(senders.size())];
        const bool waits = std::ranges::count(model, &sender) != 0;
        ASSERT_EQ(sender.waits_for_room(), waits);
        ASSERT_EQ(line.empty(), model.empty());
        if (random.chance(0.2) && !line.empty()) {
            ASSERT_EQ(&line.pop_front(), model.front());
            model.pop_front();
        } else if (waits && random.chance(0.5)) {
            line.remove(sender);
            std::erase(model, &sender);
        } else if (!waits && random.chance(0.2)) {
            line.push_front(sender);
            model.push_front(&sender);
        } else {
            line.push_back(sender);
            model.insert(model.end(), waits ? 0 : 1, &sender);
        }
    }
    ASSERT_FALSE(model.empty());
    for (waiter* sender : model) {
        line.remove(*sender);
    }
    EXPECT_EQ(memory.bytes_in_use(), 0);
}

}  // namespace
}  // namespace aceline::tcp
