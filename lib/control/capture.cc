#include "control/capture.h"

#include <pcap/pcap.h>

#include <algorithm>
#include <cstring>

#include "aqm/traffic_class.h"
#include "base/error.h"
#include "capture/writer.h"
#include "packet/buffer.h"
#include "pipeline/worker.h"

namespace aceline::control {
namespace {

constexpr unsigned max_captures = 4;
constexpr auto swap_interval = 10ms;
constexpr size_t bytes_per_batch = size_t{8} << 20;
constexpr size_t frames_per_batch = 65536;

class frame_filter {
public:
    explicit frame_filter(const std::string& expression)
        : looks_inside_(std::ranges::none_of(
              std::array{"vlan", "mpls", "pppoe", "ether", "link", "len", "less", "greater"},
              [&](const char* word) { return expression.find(word) != std::string::npos; })) {
        const std::unique_ptr<pcap_t, void (*)(pcap_t*)> ethernet(pcap_open_dead(DLT_EN10MB, UINT16_MAX),
                                                                  pcap_close);
        if (pcap_compile(ethernet.get(), &program_, expression.c_str(), 1, PCAP_NETMASK_UNKNOWN) != 0) {
            throw input_error(std::string("filter: ") + pcap_geterr(ethernet.get()) + "; see pcap-filter(7)");
        }
    }
    frame_filter(const frame_filter&) = delete;
    ~frame_filter() { pcap_freecode(&program_); }

    // It sees the first mbuf, which holds all headers.
    bool passes(const rte_mbuf& frame) const {
        const wire::bytes start = packet::first_bytes(frame);
        const uint32_t ip = looks_inside_ ? aqm::ip_offset_of(frame) : 0;
        constexpr uint32_t plain = wire::ethernet_header::untagged_length;
        if (ip <= plain) {
            return matches(start, frame.pkt_len);
        }
        std::array<uint8_t, 512> bare;
        const wire::bytes packet =
            start.subspan(ip, std::min<size_t>(start.size() - ip, bare.size() - plain));
        std::ranges::copy(start.first(plain), bare.begin());
        wire::store16(&bare[plain - 2], wire::ether_type_of(packet.data()));
        std::ranges::copy(packet, &bare[plain]);
        return matches({bare.data(), plain + packet.size()}, frame.pkt_len - ip + plain);
    }

private:
    bool matches(wire::bytes start, uint32_t length) const {
        const pcap_pkthdr sizes{.caplen = static_cast<uint32_t>(start.size()), .len = length};
        return pcap_offline_filter(&program_, &sizes, start.data()) != 0;
    }

    // A filter that says nothing of the link layer is shown IP without its tags, PPPoE header or labels.
    bool looks_inside_;
    bpf_program program_{};
};

// Neither vector ever grows, so the frames' views stay valid.
struct frame_batch {
    frame_batch() : bytes(bytes_per_batch) { frames.reserve(frames_per_batch); }

    std::vector<char> bytes;
    size_t used = 0;
    std::vector<capture::frame> frames;
    uint64_t missed = 0;
};

// One worker's part of one capture.
struct alignas(64) recorder {
    void record(uint16_t port, bool outgoing, std::span<rte_mbuf* const> frames, instant now) {
        if (wanted.direction == (outgoing ? capture_direction::in : capture_direction::out) ||
            (!wanted.ports.empty() && std::ranges::count(wanted.ports, port) == 0)) {
            return;
        }
        for (const rte_mbuf* frame : frames) {
            if (!filter->passes(*frame)) {
                continue;
            }
            const uint32_t length = std::min(frame->pkt_len, wanted.snap_length);
            if (filling.used + length > bytes_per_batch || filling.frames.size() == frames_per_batch) {
                ++filling.missed;
                continue;
            }
            char* copy = filling.bytes.data() + filling.used;
            if (const void* in_place = rte_pktmbuf_read(frame, 0, length, copy);
                in_place != copy && in_place != nullptr) {
                std::memcpy(copy, in_place, length);
            }
            filling.used += length;
            filling.frames.push_back(
                {port, outgoing, now.time_since_epoch(), frame->pkt_len, {copy, length}});
        }
    }

    void swap_batches() {
        full.used = 0;
        full.missed = 0;
        full.frames.clear();
        std::swap(filling, full);
    }

    capture_request wanted;
    std::shared_ptr<const frame_filter> filter;
    duration clock_offset{};  // from the worker's clock to the time of day
    frame_batch filling;
    frame_batch full;
};

}  // namespace

class capture_manager::worker_tap final : public pipeline::frame_tap {
public:
    void on_frames(uint16_t port, bool outgoing, std::span<rte_mbuf* const> frames, instant now) override {
        for (const std::shared_ptr<recorder>& one : recorders) {
            one->record(port, outgoing, frames, now);
        }
    }

    std::vector<std::shared_ptr<recorder>> recorders;
};

// Keeps a recorder on each worker's tap.
class capture_manager::session {
public:
    session(capture_manager& manager, const capture_request& wanted)
        : manager_(manager), most_(wanted.count) {
        const auto filter = std::make_shared<const frame_filter>(wanted.filter);
        for (size_t index = 0; index < manager.taps_.size(); ++index) {
            recorders_.push_back(std::make_shared<recorder>(recorder{.wanted = wanted, .filter = filter}));
        }
        if (++manager_.running_ > max_captures) {
            --manager_.running_;
            throw std::runtime_error("four captures are running already");
        }
    }

    ~session() {
        for (size_t index = 0; index < recorders_.size(); ++index) {
            manager_.workers_[index]
                .post([&tap = manager_.taps_[index], mine = recorders_[index]](pipeline::worker& worker,
                                                                               instant) {
                    std::erase(tap.recorders, mine);
                    worker.set_tap(tap.recorders.empty() ? nullptr : &tap);
                })
                .wait_for(1s);  // so that it is not the worker that frees the batches
        }
        --manager_.running_;
    }

    void start() {
        manager_.workers_.run_on_all(
            [&taps = manager_.taps_, mine = recorders_](size_t index, pipeline::worker& worker, instant now) {
                mine[index]->clock_offset =
                    std::chrono::system_clock::now().time_since_epoch() - now.time_since_epoch();
                taps[index].recorders.push_back(mine[index]);
                worker.set_tap(&taps[index]);
            });
    }

    // Writes what was recorded since the last call.
    void collect(capture::writer& output) {
        manager_.workers_.run_on_all(
            [mine = recorders_](size_t index, pipeline::worker&, instant) { mine[index]->swap_batches(); });
        std::vector<capture::frame> frames;
        // The workers share a clock. Each measured its offset a little late, so the smallest is the most
        // exact.
        duration offset = duration::max();
        for (const std::shared_ptr<recorder>& one : recorders_) {
            frames.insert(frames.end(), one->full.frames.begin(), one->full.frames.end());
            totals.missed += one->full.missed;
            offset = std::min(offset, one->clock_offset);
        }
        std::ranges::stable_sort(frames, {}, &capture::frame::since_epoch);
        for (size_t i = 0; i < frames.size() && !is_complete(); ++i, ++totals.frames) {
            frames[i].since_epoch += offset;
            output.write(frames[i]);
        }
        output.flush();
    }

    bool is_complete() const { return most_ != 0 && totals.frames == most_; }

    capture_totals totals;

private:
    capture_manager& manager_;
    uint64_t most_;
    std::vector<std::shared_ptr<recorder>> recorders_;
};

capture_manager::capture_manager(worker_set& workers) : workers_(workers), taps_(workers.size()) {}
capture_manager::~capture_manager() = default;

capture_totals capture_manager::run(const capture_request& wanted, const std::vector<std::string>& port_names,
                                    const reader& client) {
    session running(*this, wanted);
    running.start();
    capture::writer output({capture::file_format::pcapng, wanted.snap_length, port_names}, client.take);
    output.flush();
    const auto began = std::chrono::steady_clock::now();
    for (bool last = false; !last && !running.is_complete();) {
        last = client.ends_within(swap_interval) ||
               (wanted.time != 0s && std::chrono::steady_clock::now() - began >= wanted.time);
        running.collect(output);
    }
    return running.totals;
}

}  // namespace aceline::control
