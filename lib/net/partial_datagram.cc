#include "net/partial_datagram.h"

#include <algorithm>

namespace aceline::net {
namespace {

uint32_t end_of(const fragment& part) {
    return part.position.offset + part.position.length;
}

// A mark on any fragment is kept: CE (RFC 3168 section 5.3), or else ECT(1), which may be an SCE mark.
wire::ecn_codepoint combined_ecn(const std::vector<fragment>& parts) {
    for (const wire::ecn_codepoint mark : {wire::ecn_codepoint::ce, wire::ecn_codepoint::ect1}) {
        if (std::ranges::any_of(parts, [&](const fragment& part) { return part.headers.ip.ecn == mark; })) {
            return mark;
        }
    }
    return parts.front().headers.ip.ecn;
}

}  // namespace

// Overlaps are refused (RFC 5722), and so is Not-ECT beside ECT or CE, since a mark could not be kept.
bool partial_datagram::contradicts(const fragment& arrived) const {
    const wire::fragment_position& at = arrived.position;
    if (at.length == 0 || (!at.last && at.length % 8 != 0) ||
        (length_ && (at.last || end_of(arrived) > *length_))) {
        return true;
    }
    const auto not_ect = [](const fragment& part) {
        return part.headers.ip.ecn == wire::ecn_codepoint::not_ect;
    };
    return std::ranges::any_of(fragments_, [&](const fragment& held) {
        const bool overlaps = held.position.offset < end_of(arrived) && at.offset < end_of(held);
        const uint32_t longest =
            std::max(held.position.data_at, at.data_at) + std::max(end_of(held), end_of(arrived));
        return overlaps || (at.last && end_of(held) > end_of(arrived)) || longest > UINT16_MAX ||
               not_ect(held) != not_ect(arrived);
    });
}

partial_datagram::outcome partial_datagram::add(fragment& arrived) {
    const wire::fragment_position at = arrived.position;
    if (std::ranges::any_of(fragments_, [&](const fragment& held) {
            return held.position.offset == at.offset && held.position.length == at.length;
        })) {
        return outcome::duplicate;
    }
    if (fragments_.size() == most_fragments || contradicts(arrived)) {
        return outcome::inconsistent;
    }
    if (at.last) {
        length_ = end_of(arrived);
    }
    received_ += at.length;
    fragments_.push_back(std::move(arrived));
    return outcome::added;
}

packet::buffer partial_datagram::assemble(packet::pool& buffers) const {
    const fragment& first =
        *std::ranges::find(fragments_, 0U, [](const fragment& part) { return part.position.offset; });
    const uint32_t data_at = first.headers.ip_offset() + first.position.data_at;
    std::vector<uint8_t> whole(data_at + received_);
    std::copy_n(packet::data_of(*first.frame), data_at, whole.begin());
    for (const fragment& part : fragments_) {
        uint8_t* to = &whole[data_at + part.position.offset];
        const void* from = rte_pktmbuf_read(
            part.frame.get(), part.headers.ip_offset() + part.position.data_at, part.position.length, to);
        std::memmove(to, from, part.position.length);
    }

    // IPv6 keeps its fragment header, as that of an atomic fragment (RFC 6946).
    uint8_t* ip = &whole[first.headers.ip_offset()];
    wire::store16(ip + first.position.field_at, 0);
    wire::set_traffic_class(
        ip, static_cast<uint8_t>(first.headers.ip.dscp << 2 | static_cast<int>(combined_ecn(fragments_))));
    const uint32_t length = first.position.data_at + received_;
    if (first.headers.ip.source.is_v4()) {
        wire::store16(ip + 2, length);
        wire::set_ipv4_checksum(ip, first.headers.ip.header_length);
    } else {
        wire::store16(ip + 4, length - wire::ipv6_header_length);
    }
    wire::fix_link_length(whole.data(), first.headers, data_at + received_);
    return buffers.copy_of(whole);
}

}  // namespace aceline::net
