// Takes one burst's TCP to its connections, a flow at a time: group, look up, verify, coalesce, TCP in.
#pragma once

#include "pipeline/context.h"
#include "pipeline/parsed_frame.h"
#include "tcp/connection.h"

namespace aceline::pipeline {

class delivery {
public:
    explicit delivery(const context& parts) : parts_(parts) {}

    // Fill this in, then add() it; at most burst_size times between runs.
    parsed_frame& next() { return frames_[size_]; }
    void add() {
        parsed_frame& added = frames_[size_++];
        if (offload::was_merged(*added.frame)) [[unlikely]] {
            parts_.counts.offload.add(offload::counter::lro_frames);
        }
        prefetch_to_write(&added.frame->next);
        added.next_of_flow = nullptr;
        if (latest_ == nullptr || latest_->last->segment.key != added.segment.key) {
            find_flow(added);
        } else {
            append(added);
        }
    }

    // Calls handle(entry, frame, hash) for the frames added, in their order within each flow. The entry is
    // null if the flow has none. `handle` takes the frame and perhaps some that follow, and returns the next.
    template <class Handler>
    void run(Handler handle) {
        const tcp::flow_table& table = parts_.tcp.table();
        prefetch_first_flows();
        for (size_t i = 0; i < flow_count_; ++i) {
            prefetch_flows_after(i);
            const flow& current = flows_[i];
            flow_slots_[current.slot] = 0;
            // A segment can open or end the connection, so it is looked up for each.
            for (parsed_frame* arrived = current.first; arrived != nullptr;) {
                arrived = handle(table.find(arrived->segment.key, current.hash), *arrived, current.hash);
            }
        }
        size_ = flow_count_ = 0;
        latest_ = nullptr;
    }

    // False if the frame is a SYN that has ended the TIME-WAIT. It is then still the caller's.
    bool to_time_wait(tcp::table_entry& entry, parsed_frame& arrived);
    // The first of two steps that bring a frame to its connection. It verifies the checksum and takes the
    // payload. The frame is gone either way; false means that the second step is not needed.
    bool take(tcp::connection& leg, parsed_frame& first);
    // The second step. It merges in the frames that follow where it can, and returns the frame after those.
    parsed_frame* deliver(const ingress_port& port, tcp::connection& leg, parsed_frame& first);
    // Does what the services decided for a frame of no connection, unless that was to bridge it.
    void conclude(const service::verdict& verdict, parsed_frame& arrived);

private:
    // The frames of one flow within the burst, in their order.
    struct flow {
        parsed_frame* first;
        parsed_frame* last;
        uint32_t hash;
        uint16_t slot;
    };

    void append(parsed_frame& added) { latest_->last = latest_->last->next_of_flow = &added; }
    void find_flow(parsed_frame& added);
    void prefetch_first_flows() const;
    void prefetch_flows_after(size_t index) const;
    parsed_frame* coalesce(const tcp::connection& leg, parsed_frame& first);
    void deliver_taken(tcp::table_entry& entry, tcp::segment& segment);
    void deliver_in_parts(tcp::table_entry& entry, const tcp::segment& whole);
    bool take_payload(parsed_frame& arrived);

    context parts_;
    size_t size_ = 0;
    size_t flow_count_ = 0;
    flow* latest_ = nullptr;
    std::array<uint8_t, 4 * burst_size> flow_slots_{};  // open addressing: 1 + an index in flows_, or 0
    std::array<flow, burst_size> flows_{};
    std::array<parsed_frame, burst_size> frames_;
    offload::payload_list payload_;
};

}  // namespace aceline::pipeline
