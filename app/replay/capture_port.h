// A port that receives from one capture file and transmits into another.
#pragma once

#include <deque>
#include <map>
#include <set>
#include <utility>

#include "app/replay/expectation.h"
#include "app/replay/recorded_peer.h"
#include "capture/writer.h"
#include "drivers/pcap/capture_file.h"
#include "packet/pool.h"
#include "pipeline/port.h"
#include "pipeline/settings.h"

namespace aceline::replay {

#define ACELINE_REPLAY_COUNTERS(X)                                                                \
    X(frames_read, "Records of the input capture")                                                \
    X(frames_in, "Frames given to the appliance")                                                 \
    X(frames_out, "Frames that the appliance sent")                                               \
    X(frames_replaced, "Recorded frames left out: the appliance or a made ACK takes their place") \
    X(frames_made, "ACKs and address resolution that the recorded hosts would have sent")         \
    X(frames_padded, "Records that the snap length had cut, filled up with zeroes")               \
    X(drop_unusable, "Records that make no Ethernet frame")                                       \
    X(drop_no_buffer, "Frames for which the pool had no buffer")                                  \
    X(drop_never_due, "Recorded segments still waiting for our SYN, SYN/ACK or window at the end")
ACELINE_DEFINE_COUNTERS(replay_counter, ACELINE_REPLAY_COUNTERS)

class capture_port final : public pipeline::port_queue {
public:
    capture_port(const pipeline::settings& config, uint16_t index, wire::mac_address mac,
                 packet::pool& buffers);

    // All throw input_error.
    void read_from(const std::string& path);
    void write_to(const std::string& path) { output_.emplace(path); }
    void write_both_ways_to(const std::string& path) { both_ways_.emplace(path); }
    void compare_with(const std::string& path) { stored_.emplace(path); }

    // Times are the captures' own. `never` once the input has ended and nothing is due.
    instant next_event() const;
    bool input_ended() const { return !next_record_; }
    bool input_cut_short() const { return reader_ && (reader_->cut_short() || file_->cut_short()); }
    // Makes what is due by `now` ready to be received, and stamps what is transmitted with it.
    void advance_to(instant now);
    const counters<replay_counter>& finish();
    // How what it sent differs from the stored output. Ask once, at the end.
    std::optional<std::string> difference() { return stored_ ? stored_->finish() : std::nullopt; }
    // The port whose addresses the input's segments are for, if none is for ours.
    std::optional<uint16_t> port_meant() const { return reached_own_port_ ? std::nullopt : other_port_; }

    size_t receive(std::span<rte_mbuf*> frames) override;
    size_t transmit(std::span<rte_mbuf*> frames) override;

private:
    using route = std::pair<wire::endpoint, wire::endpoint>;  // from the peer to us
    using peer_handle = std::shared_ptr<recorded_peer>;

    void read_ahead();
    bool is_replaced(const recorded_frame& frame) const;
    void note_addressee(const analyze::segment& recorded);
    void take_recorded(recorded_frame frame);
    peer_handle peer_of_recorded(const analyze::segment& recorded);
    peer_handle peer_of_ours(const analyze::segment& sent);
    void release(const peer_handle& peer);
    void answer_discovery(wire::bytes frame);

    uint16_t index_;
    uint32_t mtu_;
    wire::mac_address mac_;
    packet::pool& buffers_;
    bool bridged_ = false;  // frames cross it with their own addresses
    std::set<wire::ip_address> own_addresses_;
    std::map<wire::ip_address, uint16_t> port_of_address_;
    std::set<wire::endpoint> servers_;
    bool reached_own_port_ = false;
    std::optional<uint16_t> other_port_;

    std::string path_;
    std::optional<drivers::capture_file> file_;
    std::optional<drivers::capture_reader> reader_;
    std::optional<drivers::capture_record> next_record_;
    std::optional<capture::writer> output_;
    std::optional<capture::writer> both_ways_;
    std::optional<stored_output> stored_;
    instant now_;
    std::deque<std::vector<uint8_t>> ready_;
    std::map<wire::ip_address, wire::mac_address> recorded_macs_;

    std::map<route, peer_handle> by_recorded_route_;
    std::map<route, peer_handle> by_our_route_;
    // Connections to a server are paired in order: the nth recorded with the nth that we open.
    std::map<wire::endpoint, std::deque<peer_handle>> not_yet_opened_;
    std::map<wire::endpoint, std::deque<peer_handle>> not_yet_recorded_;
    std::multimap<instant, peer_handle> acks_due_;
    uint64_t frames_waiting_ = 0;
    counters<replay_counter> counters_;
};

}  // namespace aceline::replay
