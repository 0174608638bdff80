#include "app/replay/capture_port.h"

#include "base/error.h"
#include "net/discovery.h"

namespace aceline::replay {
namespace {

std::optional<net::discovery_message> parse_discovery(wire::bytes frame, wire::ethernet_header& ethernet) {
    if (wire::parse_ethernet(frame, ethernet) != wire::parse_status::ok) {
        return std::nullopt;
    }
    if (ethernet.type == wire::ether_type::arp) {
        return net::parse_arp(frame.subspan(ethernet.length()));
    }
    const std::optional<net::datagram> packet = net::parse_datagram(frame);
    if (packet && packet->is_icmp() && packet->icmp_is_valid() && net::is_ndp(*packet)) {
        return net::parse_ndp(*packet);
    }
    return std::nullopt;
}

using peer_queue = std::deque<std::shared_ptr<recorded_peer>>;

// The oldest peer that waits for this side, or else a new one that waits for the other.
std::shared_ptr<recorded_peer> pair_up(peer_queue& waiting_for_this, peer_queue& waiting_for_other) {
    if (waiting_for_this.empty()) {
        return waiting_for_other.emplace_back(std::make_shared<recorded_peer>());
    }
    std::shared_ptr<recorded_peer> oldest = std::move(waiting_for_this.front());
    waiting_for_this.pop_front();
    return oldest;
}

}  // namespace

capture_port::capture_port(const pipeline::settings& config, uint16_t index, wire::mac_address mac,
                           packet::pool& buffers)
    : index_(index), mtu_(config.ports.at(index).mtu), mac_(mac), buffers_(buffers) {
    if (const auto& bridge = config.services.inline_mode) {
        bridged_ = bridge->sides[0].port == index || bridge->sides[1].port == index;
    }
    for (const net::interface_settings& interface : config.net.interfaces) {
        for (const wire::ip_prefix& prefix : interface.addresses) {
            own_addresses_.insert(prefix.address);
            port_of_address_[prefix.address] = interface.port;
        }
    }
    for (const service::listener_settings& listener : config.services.listeners) {
        if (!listener.listen.address.is_unspecified()) {
            own_addresses_.insert(listener.listen.address);
        }
        if (const auto* proxy = std::get_if<service::proxy_settings>(&listener.action)) {
            own_addresses_.insert(proxy->sources.begin(), proxy->sources.end());
            servers_.insert(proxy->servers.begin(), proxy->servers.end());
        }
    }
}

void capture_port::read_from(const std::string& path) {
    path_ = path;
    read_ahead();
}

void capture_port::read_ahead() {
    try {
        if (!reader_) {
            reader_.emplace(file_.emplace(path_));
        }
        if (!reader_->next(next_record_.emplace())) {
            next_record_.reset();
        }
    } catch (const input_error& error) {
        throw input_error("cannot replay " + path_ + ": " + error.what());
    }
}

instant capture_port::next_event() const {
    if (!ready_.empty()) {
        return now_;
    }
    return std::min(next_record_ ? next_record_->time : never,
                    acks_due_.empty() ? never : acks_due_.begin()->first);
}

void capture_port::advance_to(instant now) {
    now_ = now;
    // One record at a time, so that what we say to it is known before the next is translated.
    while (ready_.empty() && next_record_ && next_record_->time <= now) {
        counters_.add(replay_counter::frames_read);
        counters_.add(replay_counter::frames_padded,
                      next_record_->data.size() < next_record_->wire_length ? 1 : 0);
        std::vector<recorded_frame> frames = restore_frames(*next_record_, mtu_);
        counters_.add(replay_counter::drop_unusable, frames.empty() ? 1 : 0);
        for (recorded_frame& frame : frames) {
            take_recorded(std::move(frame));
        }
        read_ahead();
    }
    while (!acks_due_.empty() && acks_due_.begin()->first <= now) {
        const peer_handle peer = std::move(acks_due_.extract(acks_due_.begin()).mapped());
        if (std::optional<recorded_frame> ack = peer->make_ack(now, input_ended())) {
            counters_.add(replay_counter::frames_made);
            ready_.push_back(std::move(ack->bytes));
        }
    }
}

bool capture_port::is_replaced(const recorded_frame& frame) const {
    if (frame.segment) {
        const analyze::segment& segment = *frame.segment;
        return own_addresses_.contains(segment.ip.source) ||
               (!bridged_ && servers_.contains(segment.destination()));
    }
    wire::ethernet_header ethernet;
    if (const auto message = parse_discovery(frame.bytes, ethernet)) {
        return own_addresses_.contains(message->sender);
    }
    const std::optional<net::datagram> packet = net::parse_datagram(frame.bytes);
    return packet && own_addresses_.contains(packet->ip.source);
}

void capture_port::note_addressee(const analyze::segment& recorded) {
    const auto owner = port_of_address_.find(recorded.ip.destination);
    if (owner == port_of_address_.end() || bridged_) {
        return;
    }
    if (owner->second == index_) {
        reached_own_port_ = true;
    } else {
        other_port_ = owner->second;
    }
}

void capture_port::take_recorded(recorded_frame frame) {
    if (is_replaced(frame)) {
        counters_.add(replay_counter::frames_replaced);
        return;
    }
    if (frame.segment) {
        note_addressee(*frame.segment);
    }
    const bool for_us =
        !bridged_ || (frame.segment && own_addresses_.contains(frame.segment->ip.destination));
    if (for_us && frame.bytes.size() >= wire::ethernet_header::untagged_length &&
        !wire::load_raw<wire::mac_address>(frame.bytes.data()).is_group()) {
        wire::store_raw(frame.bytes.data(), mac_);
    }
    const peer_handle peer = frame.segment ? peer_of_recorded(*frame.segment) : nullptr;
    if (!peer) {
        ready_.push_back(std::move(frame.bytes));
        return;
    }
    if (peer->finished() && frame.segment->is_pure_ack()) {
        counters_.add(replay_counter::frames_replaced);
        return;
    }
    recorded_macs_.try_emplace(frame.segment->ip.source, wire::load_raw<wire::mac_address>(&frame.bytes[6]));
    peer->add_recorded(std::move(frame));
    ++frames_waiting_;
    release(peer);
}

capture_port::peer_handle capture_port::peer_of_recorded(const analyze::segment& recorded) {
    const route key{recorded.source(), recorded.destination()};
    const auto known = by_recorded_route_.find(key);
    const bool opens = recorded.tcp.has(wire::tcp_flag::syn);
    if (known != by_recorded_route_.end() && (!opens || known->second->has_isn(recorded.tcp.seq))) {
        return known->second;
    }
    peer_handle peer;
    const bool from_server = !bridged_ && servers_.contains(recorded.source());
    if (recorded.is_syn() && own_addresses_.contains(recorded.ip.destination)) {
        peer = by_our_route_[key] = std::make_shared<recorded_peer>();
    } else if (from_server && (recorded.is_syn_ack() || (recorded.tcp.has(wire::tcp_flag::rst) &&
                                                         recorded.tcp.has(wire::tcp_flag::ack)))) {
        peer = pair_up(not_yet_recorded_[recorded.source()], not_yet_opened_[recorded.source()]);
    } else {
        return nullptr;
    }
    peer->set_isn(recorded.tcp.seq);
    return by_recorded_route_[key] = peer;
}

capture_port::peer_handle capture_port::peer_of_ours(const analyze::segment& sent) {
    const route key{sent.destination(), sent.source()};
    const auto known = by_our_route_.find(key);
    if (known != by_our_route_.end() && (!sent.is_syn() || known->second->answers(sent.tcp.seq))) {
        return known->second;
    }
    if (!sent.is_syn() || bridged_) {
        return nullptr;
    }
    return by_our_route_[key] =
               pair_up(not_yet_opened_[sent.destination()], not_yet_recorded_[sent.destination()]);
}

void capture_port::release(const peer_handle& peer) {
    while (std::optional<recorded_frame> frame = peer->take(now_)) {
        --frames_waiting_;
        ready_.push_back(std::move(frame->bytes));
    }
    if (const instant due = peer->ack_due(now_, input_ended()); due != never) {
        acks_due_.emplace(due, peer);
    }
}

void capture_port::answer_discovery(wire::bytes frame) {
    wire::ethernet_header ethernet;
    const std::optional<net::discovery_message> question = parse_discovery(frame, ethernet);
    if (!question || !question->asks || ethernet.source != mac_ ||
        own_addresses_.contains(question->target)) {
        return;
    }
    const auto recorded = recorded_macs_.find(question->target);
    net::interface host;
    host.link.mac = recorded != recorded_macs_.end() && recorded->second != wire::mac_address{}
                        ? recorded->second
                        : unrecorded_mac;
    host.vlan = ethernet.vlan;
    if (const packet::buffer answer = net::build_answer(host, *question, buffers_)) {
        counters_.add(replay_counter::frames_made);
        ready_.push_back(packet::flatten(*answer));
    }
}

size_t capture_port::receive(std::span<rte_mbuf*> frames) {
    size_t count = 0;
    for (; count < frames.size() && !ready_.empty(); ready_.pop_front()) {
        packet::buffer frame = buffers_.copy_of(ready_.front());
        counters_.add(frame ? replay_counter::frames_in : replay_counter::drop_no_buffer);
        if (frame) {
            frames[count++] = frame.release();
            if (both_ways_) {
                both_ways_->write(now_, ready_.front());
            }
        }
    }
    return count;
}

size_t capture_port::transmit(std::span<rte_mbuf*> frames) {
    for (rte_mbuf* each : frames) {
        const packet::buffer owned(each);
        const recorded_frame frame = parse_frame(packet::flatten(*owned));
        counters_.add(replay_counter::frames_out);
        for (std::optional<capture::writer>* file : {&output_, &both_ways_}) {
            if (*file) {
                (*file)->write(now_, frame.bytes);
            }
        }
        if (stored_) {
            stored_->compare(now_, frame.bytes);
        }
        if (!frame.segment) {
            answer_discovery(frame.bytes);
        } else if (const peer_handle peer = peer_of_ours(*frame.segment)) {
            peer->on_ours(*frame.segment);
            release(peer);
        }
    }
    return frames.size();
}

const counters<replay_counter>& capture_port::finish() {
    counters_.add(replay_counter::drop_never_due, std::exchange(frames_waiting_, 0));
    for (std::optional<capture::writer>* file : {&output_, &both_ways_}) {
        if (*file) {
            (*file)->flush();
        }
    }
    return counters_;
}

}  // namespace aceline::replay
