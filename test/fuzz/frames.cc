// Any frames, cut into any chains and with any receive flags, into a worker that proxies and bridges.
#include "drivers/eal/memory_only.h"
#include "drivers/emulated/loopback.h"
#include "drivers/emulated/node.h"
#include "test/fuzz/choices.h"

namespace aceline::fuzz {
namespace {

constexpr wire::mac_address our_mac{{2, 0, 0, 0, 0, 1}};

// The input is laid over one of these, so that the fuzzer need not discover our addresses.
std::vector<std::vector<uint8_t>> make_templates(packet::pool& buffers) {
    std::vector<std::vector<uint8_t>> made{{}};
    for (const auto& [from, to] : {std::pair{"198.18.0.2", "198.18.0.1"},
                                   {"2001:db8::2", "2001:db8::1"},
                                   {"198.18.0.2", "198.18.0.3"},
                                   {"2001:db8::2", "2001:db8::3"}}) {
        const emulated::addressing way{{our_mac, {{2, 9}}},
                                       {*wire::parse_ip_address(from), *wire::parse_ip_address(to)}};
        const emulated::addressing back{{{{2, 9}}, our_mac}, {way.ip.destination, way.ip.source}};
        const std::vector<uint8_t> payload(3000, 'x');
        wire::tcp_header header{999, 80, {}, {}, wire::tcp_flag::syn | wire::tcp_flag::ace, 1000};
        header.options.present = wire::tcp_option::timestamps | wire::tcp_option::accecn;
        made.push_back(emulated::make_tcp_frame(way, header));
        made.push_back(emulated::make_too_big_frame(
            emulated::frame(*buffers.copy_of(emulated::make_tcp_frame(back, header))), 1280));
        header.flags = wire::tcp_flag::ack;
        made.push_back(emulated::make_tcp_frame(way, header, wire::bytes(payload).first(100)));
        made.push_back(emulated::make_tcp_frame(way, header, payload));
        made.push_back(emulated::make_udp_frame(way, 1, 2, wire::bytes(payload).first(10)));
        made.push_back(emulated::make_icmp_frame(way, way.ip.source.is_v4() ? 8 : 128, 0, 0,
                                                 wire::bytes(payload).first(32)));
    }
    return made;
}

pipeline::settings draw_settings(choices& input) {
    auto made = emulated::host_settings({{"198.18.0.1/24", "2001:db8::1/64"}, {"198.18.1.1/24"}});
    made.limits.flows = made.limits.half_open = made.limits.time_wait = 4;
    made.net.max_neighbours = 8;
    made.services.listeners = {
        {"four",
         *wire::parse_endpoint("198.18.0.1:80"),
         {},
         service::proxy_settings{{*wire::parse_endpoint("198.18.1.2:80")}}},
        {"six", *wire::parse_endpoint("[2001:db8::1]:80"), {}, service::terminate_kind::echo}};
    if (input.flag()) {
        made.services.inline_mode = {.sides = {{{0}, {1}}}, .intercept = {{.ports = {{80, 80}}}}};
    }
    for (pipeline::port_settings& port : made.ports) {
        port.egress = {.rate = input.flag() ? megabits(1) : bit_rate{},
                       .flows = 4,
                       .limit = 16,
                       .sce_boundary = input.flag(),
                       .ack_filter = input.flag()};
    }
    return made;
}

rte_mbuf* draw_frame(choices& input, packet::pool& buffers) {
    static const auto templates = make_templates(buffers);
    std::vector<uint8_t> whole = templates[input.byte() % templates.size()];
    const wire::bytes overlay = input.bytes(input.byte());
    whole.resize(input.flag() ? overlay.size() : std::max(whole.size(), overlay.size()));
    std::transform(overlay.begin(), overlay.end(), whole.begin(), whole.begin(), std::bit_xor{});

    const size_t first = whole.size() - std::min<size_t>(whole.size(), input.byte());
    packet::buffer frame = buffers.copy_of(wire::bytes(whole).first(first));
    if (first < whole.size()) {
        rte_pktmbuf_chain(frame.get(), buffers.copy_of(wire::bytes(whole).subspan(first)).release());
    }
    frame->ol_flags = input.word() & (RTE_MBUF_F_RX_IP_CKSUM_MASK | RTE_MBUF_F_RX_L4_CKSUM_MASK);
    frame->ol_flags |= input.flag() ? RTE_MBUF_F_RX_LRO : 0;
    frame->tso_segsz = input.word();
    return frame.release();
}

void check_output(pipeline::port_queue& far_end) {
    for (rte_mbuf* sent = nullptr; far_end.receive({&sent, 1}) != 0; rte_pktmbuf_free(sent)) {
        require(sent->pkt_len <= 1500 + 22 && sent->nb_segs == 1 && sent->pkt_len == sent->data_len,
                "frames fit their port");
    }
}

void run(choices& input, packet::pool& buffers) {
    std::array<nic::loopback, 2> cables;
    pipeline::worker box(draw_settings(input), {pipeline::make_worker_group(1, 2, {}),
                                                0,
                                                &buffers,
                                                {{&cables[0].first, our_mac}, {&cables[1].first, our_mac}}});
    instant now{1s};
    for (int frames = 0; frames < 100 && !input.used_up(); ++frames) {
        rte_mbuf* frame = draw_frame(input, buffers);
        cables[input.flag() ? 1 : 0].second.transmit({&frame, 1});
        if (const auto wait = input.byte(); wait != 0 || input.used_up()) {
            box.poll(now += wait * 10ms);
            check_output(cables[0].second);
            check_output(cables[1].second);
        }
    }
}

}  // namespace
}  // namespace aceline::fuzz

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    aceline::drivers::start_memory_only_eal(256);
    static aceline::packet::pool buffers({.buffers = 4095});
    aceline::fuzz::choices input({data, size});
    aceline::fuzz::run(input, buffers);
    aceline::fuzz::require(buffers.in_use() == 0, "every mbuf is back");
    return 0;
}
