#include "test/script/session.h"

#include "tcp/connection.h"
#include "tcp/stack.h"

namespace aceline::script {
namespace {

constexpr uint32_t full_payload = 1000;
constexpr uint32_t pattern_period = 251;
constexpr uint32_t longest_run = 60'000;

wire::bytes pattern(uint64_t offset, size_t length) {
    static const std::vector<uint8_t> table = [] {
        std::vector<uint8_t> bytes(UINT16_MAX + pattern_period);
        for (size_t i = 0; i < bytes.size(); ++i) {
            bytes[i] = static_cast<uint8_t>(i % pattern_period);
        }
        return bytes;
    }();
    return std::span(table).subspan(offset % pattern_period, length);
}

bool follows_pattern(wire::bytes payload, uint64_t offset) {
    return payload.empty() ||
           std::memcmp(payload.data(), pattern(offset, payload.size()).data(), payload.size()) == 0;
}

wire::tcp_header across_the_wire(const wire::tcp_header& header, const std::vector<uint8_t>& more_options) {
    std::vector<uint8_t> bytes(header.written_length());
    wire::write_tcp(bytes.data(), header, header.written_length());
    bytes.insert(bytes.end(), more_options.begin(), more_options.end());
    bytes.resize((bytes.size() + 3) / 4 * 4);
    EXPECT_LE(bytes.size(), wire::tcp_base_length + wire::tcp_option_space) << "too many options";
    bytes[12] = static_cast<uint8_t>(bytes.size() << 2 | (bytes[12] & 0x0fU));
    wire::tcp_header parsed;
    EXPECT_EQ(wire::parse_tcp(bytes, parsed), wire::parse_status::ok);
    return parsed;
}

accecn_fields fields_of(const wire::tcp_options& options) {
    const wire::accecn_option& option = options.accecn;
    if (!options.has(wire::tcp_option::accecn)) {
        return no_option;
    }
    if (option.supplement) {
        return supplement(option.values[0]);
    }
    return {option.order1 ? order1{}.kind : order0{}.kind,
            {option.values.begin(), option.values.begin() + option.field_count}};
}

}  // namespace

session::session(const settings& config)
    : settings_(config),
      pool_(std::make_unique<packet::pool>(
          packet::pool::settings{.buffers = config.limits.buffers + 127, .per_core_cache = 0})),
      stack_(std::make_unique<tcp::stack>(config.limits, secret{{1, 2}}, *pool_,
                                          static_cast<tcp::output&>(*this))) {
    settings_.profile.ecn = config.ecn;
    settings_.profile.cc.congestion = cc::algorithm::named(config.congestion).value();
    route_.key = {*wire::parse_ip_address("198.18.0.1"), *wire::parse_ip_address("198.18.0.2"), 1000, 2000};
    route_.mtu = config.mtu;
    route_.dscp = config.path_dscp;
    stack_->set_time(now_);
    renew_leg();
}

session::~session() {
    leg_.reset();
    stack_.reset();
    EXPECT_EQ(pool_->in_use(), 0U) << "buffers leaked";
}

void session::renew_leg() {
    leg_.reset();
    leg_ =
        std::make_unique<tcp::connection>(*stack_, static_cast<tcp::application&>(*this), settings_.profile);
    bytes_written_ = bytes_received_ = 0;
    fin_received_ = false;
    closed_.reset();
}

void session::start_over(bool same_port) {
    renew_leg();
    route_.key.local_port = static_cast<uint16_t>(route_.key.local_port + (same_port ? 0 : 1));
    sent_.clear();
    sent_up_to_ = 0;
    our_timestamp_.reset();
    timestamps_agreed_ = true;
    peer_seq_ = peer_ack_ = 1;
    peer_ace_ = ecn::initial_ace;
}

void session::add_options(const segment& arriving, wire::tcp_options& options) const {
    namespace option = wire::tcp_option;
    const bool opens = (arriving.flags.value_or(0) & syn) != 0;
    const bool stamped = arriving.timestamps.value_or(settings_.timestamps && timestamps_agreed_);
    const uint32_t mss =
        arriving.mss.value_or(opens ? full_payload + (stamped ? wire::padded_timestamps_length : 0) : 0);
    const int scale = arriving.window_scale.value_or(opens ? 7 : -1);
    const accecn_fields accecn = arriving.option.value_or(no_option);
    options.present = static_cast<uint8_t>(
        (mss != 0 ? option::mss : 0) | (scale >= 0 ? option::window_scale : 0) |
        (stamped ? option::timestamps : 0) |
        (arriving.sack_permitted.value_or(opens && settings_.sack) ? option::sack_permitted : 0) |
        (accecn.kind != 0 ? option::accecn : 0));
    options.mss = static_cast<uint16_t>(mss);
    options.window_scale = static_cast<uint8_t>(scale);
    options.timestamp = arriving.timestamp.value_or(1000 + now() / 1ms);
    options.timestamp_echo = arriving.timestamp_echo.value_or(our_timestamp_.value_or(0));
    options.accecn.order1 = accecn.kind == order1{}.kind;
    options.accecn.supplement = accecn.kind == supplement(0).kind;
    options.accecn.field_count = static_cast<uint8_t>(accecn.values.size());
    std::ranges::copy(accecn.values, options.accecn.values.begin());
    for (const auto& [first, end] : arriving.sack.value_or(blocks{})) {
        options.sack.at(options.sack_count++) = {our_isn_ + first, our_isn_ + end};
    }
}

wire::tcp_header session::header_for(const segment& arriving) {
    const uint16_t flags = arriving.flags.value_or(ack);
    const bool opens = (flags & syn) != 0;
    const uint32_t seq = arriving.seq.value_or(opens ? 0 : peer_seq_);
    const uint32_t acknowledged = arriving.ack.value_or(opens ? 1 : peer_ack_);
    const bool counts = !opens && leg_->feedback().negotiated() == ecn::mode::accecn &&
                        leg_->state() >= tcp::state::established;
    wire::tcp_header header{
        .source_port = route_.key.remote_port,
        .destination_port = route_.key.local_port,
        .seq = seq32{settings_.peer_isn} + seq,
        .ack = (flags & ack) != 0 ? our_isn_ + acknowledged : seq32{},
        .flags = static_cast<uint16_t>(flags | (arriving.push == true ? wire::tcp_flag::psh : 0)),
        .window = static_cast<uint16_t>(arriving.window.value_or(UINT16_MAX)),
        .urgent = static_cast<uint16_t>(arriving.urgent.value_or(0))};
    header.set_ace(arriving.ace.value_or(counts ? peer_ace_ : 0));
    add_options(arriving, header.options);

    // What lies outside the conversation, as a forgery or a stale copy does, is not followed on from.
    constexpr uint32_t reach = 1U << 20;
    const uint32_t end = seq + arriving.len.value_or(0) + (header.has(wire::tcp_flag::fin) ? 1 : 0);
    peer_seq_ = !opens && end - peer_seq_ < reach ? end : peer_seq_;
    peer_ack_ =
        acknowledged - peer_ack_ <= sent_up_to_ - peer_ack_ && sent_up_to_ != 0 ? acknowledged : peer_ack_;
    peer_ace_ = counts ? header.ace() : peer_ace_;
    return across_the_wire(header, arriving.more_options);
}

void session::deliver(const segment& arriving) {
    tcp::segment arrived{
        .key = route_.key, .header = header_for(arriving), .length = arriving.len.value_or(0)};
    const std::vector<ecn::codepoint> marks =
        arriving.coalesced.empty() ? std::vector{arriving.ecn.value_or(not_ect)} : arriving.coalesced;
    const auto each = static_cast<uint32_t>(arrived.length / marks.size());
    const seq32 expected = seq32{settings_.peer_isn} + static_cast<uint32_t>(bytes_received_ + 1);
    uint64_t offset = bytes_received_ + static_cast<int32_t>(arrived.header.seq.since(expected));
    std::vector<packet::slice> payload;
    for (const ecn::codepoint mark : marks) {
        arrived.marks.add(mark, each);
        for (uint32_t left = each; left != 0;) {
            const auto size = static_cast<uint16_t>(std::min<uint32_t>(left, pool_->data_room()));
            rte_mbuf* buffer = pool_->copy_of(pattern(offset, size)).release();
            ASSERT_NE(buffer, nullptr) << "the script needs a larger limits.buffers";
            payload.emplace_back(buffer, rte_pktmbuf_mtod(buffer, const uint8_t*), size);
            offset += size;
            left -= size;
        }
    }
    arrived.marks.dscp = static_cast<uint8_t>(arriving.dscp.value_or(0));
    arrived.payload = payload;

    tcp::table_entry* entry = stack_->table().find(route_.key, stack_->hash_of(route_.key));
    if (entry != nullptr && stack_->deliver(*entry, arrived)) {
        return;
    }
    if (arrived.opens() && settings_.cookies) {
        stack_->send_cookie(arrived, route_, settings_.profile);
    } else if (arrived.opens()) {
        renew_leg();
        leg_->listen(arrived, route_);
        if (!settings_.hold_syn) {
            leg_->accept();
        }
    } else if (const std::optional<tcp::cookie> remembered = stack_->check_cookie(arrived)) {
        renew_leg();
        leg_->accept_cookie(arrived, route_, *remembered);
        stack_->deliver(*leg_, arrived);
    } else if (!stack_->drop_if_ahead_of_cookie(arrived)) {
        stack_->refuse(arrived, route_);
    }
}

void session::inject(const segment& arriving) {
    inject_burst({arriving});
}

void session::inject_burst(const std::vector<segment>& arriving) {
    for (const segment& next : arriving) {
        deliver(next);
    }
    flush();
}

void session::on_data(tcp::connection& /*leg*/, std::span<packet::slice> payload) {
    for (const packet::slice& part : payload) {
        EXPECT_TRUE(follows_pattern(part.bytes(), bytes_received_))
            << "wrong bytes received at " << bytes_received_;
        bytes_received_ += part.size();
    }
}

void session::send(packet::path& /*route*/, const tcp::outgoing& segments) {
    namespace flag = wire::tcp_flag;
    wire::tcp_header header = across_the_wire(segments.header, {});
    if (header.has(flag::syn)) {
        our_isn_ = header.seq;
        timestamps_agreed_ = header.options.has(wire::tcp_option::timestamps);
    }
    if (header.options.has(wire::tcp_option::timestamps)) {
        our_timestamp_ = header.options.timestamp;
    }
    if (segments.payload.empty()) {
        record(header, segments, {});
    }
    const uint16_t flags = header.flags;
    for (size_t i = 0; i < segments.payload.size(); ++i) {
        const int left_out = (i + 1 != segments.payload.size() ? flag::fin | flag::psh : 0) |
                             (i != 0 && segments.cwr_on_first_only ? flag::cwr : 0);
        header.flags = static_cast<uint16_t>(flags & ~left_out);
        record(header, segments, segments.payload[i]->bytes());
        header.seq += segments.payload[i]->size();
    }
}

void session::record(const wire::tcp_header& header, const tcp::outgoing& segments, wire::bytes payload) {
    namespace flag = wire::tcp_flag;
    namespace option = wire::tcp_option;
    const wire::tcp_options& options = header.options;
    const seq32 peer_isn{settings_.peer_isn};
    const uint32_t seq = header.seq.since(our_isn_);
    const auto length = static_cast<uint32_t>(payload.size());
    EXPECT_LE(wire::ipv4_header_length + header.parsed_length + length, route_.mtu) << "frame too large";
    const uint64_t offset = bytes_written_ - static_cast<uint32_t>(bytes_written_ - (seq - 1));
    EXPECT_TRUE(follows_pattern(payload, offset)) << "wrong bytes sent at " << seq;
    EXPECT_FALSE(options.has(option::unknown | option::multipath | option::authentication))
        << "foreign option";
    blocks sack;
    for (const wire::sack_block& block : options.sack_blocks()) {
        sack.emplace_back(block.start.since(peer_isn), block.end.since(peer_isn));
    }
    sent_.push_back({.flags = static_cast<uint16_t>(header.flags & ~(flag::ace | flag::psh)),
                     .seq = seq,
                     .len = length,
                     .ack = header.has(flag::ack) ? header.ack.since(peer_isn) : 0,
                     .ace = header.ace(),
                     .ecn = segments.mark,
                     .option = fields_of(options),
                     .sack = sack,
                     .window = header.window,
                     .dscp = segments.dscp,
                     .mss = options.has(option::mss) ? options.mss : 0,
                     .window_scale = options.has(option::window_scale) ? options.window_scale : -1,
                     .sack_permitted = options.has(option::sack_permitted),
                     .timestamps = options.has(option::timestamps),
                     .timestamp = options.timestamp,
                     .timestamp_echo = options.timestamp_echo,
                     .push = header.has(flag::psh),
                     .urgent = header.urgent,
                     .time = now()});
    if (!header.has(flag::rst)) {
        sent_up_to_ =
            later(seq32{sent_up_to_}, seq32{seq + length + (header.has(flag::syn | flag::fin) ? 1 : 0)}).raw;
    }
}

void session::connect(const tcp::open_options& options) {
    EXPECT_TRUE(leg_->connect(route_, options));
    flush();
}

void session::accept(const tcp::open_options& options) {
    leg_->accept(options);
    flush();
}

void session::write(uint32_t bytes) {
    while (bytes != 0) {
        const uint32_t run = std::min(bytes, longest_run);
        leg_->write(packet::slice::of_constant(pattern(bytes_written_, run)));
        bytes_written_ += run;
        bytes -= run;
    }
    flush();
}

void session::shutdown() {
    leg_->shutdown();
    flush();
}

void session::abort() {
    leg_->abort();
    flush();
}

void session::flush() {
    stack_->flush();
}

void session::open_as_client(segment answer) {
    connect();
    expect({.flags = syn});
    answer.flags = syn_ack;
    wait(round_trip).inject(answer);
    expect({.flags = ack, .len = 0, .ack = 1});
}

void session::open_as_server(segment request, const segment& third) {
    request.flags = syn;
    inject(request);
    expect({.flags = syn_ack});
    wait(round_trip).inject(third);
}

void session::run_until(instant end, bool stop_at_segment) {
    while (now_ < end && (!stop_at_segment || sent_.empty())) {
        now_ = std::clamp(stack_->next_deadline(), now_ + 1ns, end);
        stack_->set_time(now_);
        flush();
    }
}

session& session::at(duration time) {
    run_until(instant{start + time}, false);
    return *this;
}

session& session::wait_for_segment(duration limit) {
    run_until(now_ + limit, true);
    return *this;
}

segment session::expect(const segment& wanted, place from) {
    if (wanted.time) {
        run_until(instant{start + *wanted.time + 2ms}, true);
    }
    if (sent_.empty()) {
        ADD_FAILURE_AT(from.file, from.line) << "nothing was sent; expected " << describe(wanted);
        return {};
    }
    segment actual = std::move(sent_.front());
    sent_.pop_front();
    if (const std::string wrong = differences(wanted, actual); !wrong.empty()) {
        ADD_FAILURE_AT(from.file, from.line) << wrong << "\n  in " << describe(actual);
    }
    return actual;
}

void session::expect_silence_for(duration span, place from) {
    wait(span);
    for (const segment& unwanted : take_sent()) {
        ADD_FAILURE_AT(from.file, from.line) << "expected silence, not " << describe(unwanted);
    }
}

std::vector<segment> session::take_sent() {
    std::vector<segment> all(std::make_move_iterator(sent_.begin()), std::make_move_iterator(sent_.end()));
    sent_.clear();
    return all;
}

tcp::leg_report session::report() const {
    return leg_->report();
}

std::string session::fallbacks() const {
    std::string names;
    for (const std::string_view name : report().fallbacks) {
        names += names.empty() ? "" : " ";
        names += name;
    }
    return names;
}

uint64_t session::counter(std::string_view group, std::string_view name) const {
    std::vector<counter_sample> samples;
    stack_->append_counters(samples);
    for (const counter_sample& sample : samples) {
        if (sample.group == group && sample.name == name) {
            return sample.value;
        }
    }
    ADD_FAILURE() << "no counter " << group << "." << name;
    return 0;
}

}  // namespace aceline::script
