// Takes one burst's TCP to its connections, a flow at a time: steer, verify, coalesce, TCP in.
#pragma once

#include "offload/payload.h"
#include "pipeline/context.h"

namespace aceline::pipeline {

// A TCP frame that has been parsed, but whose checksum may not have been verified.
struct parsed_frame {
    tcp::segment segment;
    rte_mbuf* frame = nullptr;
    parsed_frame* next_of_flow = nullptr;
    uint16_t tcp_offset = 0;
    bool verified = false;
    bool in_transit = false;  // on an inline port, and not for one of our addresses

    uint32_t payload_offset() const { return uint32_t{tcp_offset} + segment.header.parsed_length; }
};

class delivery {
public:
    explicit delivery(const context& parts) : parts_(parts) {}

    // Fill this in, then add() it; at most burst_size times between runs.
    parsed_frame& next() { return frames_[size_]; }
    void add() {
        parsed_frame& added = frames_[size_++];
        added.next_of_flow = nullptr;
        if (latest_ == nullptr || latest_->last->segment.key != added.segment.key) {
            find_flow(added);
        } else {
            append(added);
        }
    }

    // All the frames came by this port.
    void run(const ingress_port& port);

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

    // Each takes `first` and perhaps more of its flow, and returns the frame after those.
    parsed_frame* to_entry(const ingress_port& port, tcp::table_entry& entry, parsed_frame& first);
    parsed_frame* coalesce(const tcp::connection& leg, parsed_frame& first);

    void to_services(const ingress_port& port, parsed_frame& arrived, uint32_t hash);
    bool took_special_case(const ingress_port& port, tcp::table_entry& entry, parsed_frame& arrived);
    void deliver_taken(tcp::table_entry& entry, tcp::segment& segment);
    void deliver_in_parts(tcp::table_entry& entry, const tcp::segment& whole);
    bool take_payload(parsed_frame& arrived);
    void drop(const parsed_frame& arrived, counter why) const;
    void drop_corrupt(const parsed_frame& arrived) const;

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
