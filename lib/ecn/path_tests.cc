#include "ecn/path_tests.h"

#include "ecn/saturate.h"

namespace aceline::ecn {
namespace {

// A flow that joins a busy L4S queue can see nothing but CE for a while, so rounds alone are not enough.
constexpr uint32_t segments_to_judge = 32;
constexpr uint32_t rounds_to_judge = 4;

}  // namespace

std::optional<fallback> first_rounds_test::on_ack(const ack_facts& facts, const decoded& step,
                                                  const mark_counts& reported) {
    add_saturating(segments_, facts.delivered_segments);
    if (facts.round_start && rounds_ < rounds_to_judge) {
        ++rounds_;
    }
    may_be_all_ce_ = may_be_all_ce_ && step.ce_packets >= facts.delivered_segments &&
                     reported.ect0_bytes + reported.ect1_bytes == 0;
    may_be_bleached_ =
        may_be_bleached_ && (reported.ce_bytes | reported.ect0_bytes | reported.ect1_bytes) == 0;
    if (segments_ < segments_to_judge) {
        return std::nullopt;
    }
    if (may_be_all_ce_ && rounds_ >= rounds_to_judge) {
        may_be_all_ce_ = may_be_bleached_ = false;
        return fallback::continuous_ce;
    }
    if (may_be_bleached_ && step.used_option) {
        may_be_bleached_ = false;
        return fallback::ecn_bleached;
    }
    may_be_bleached_ = may_be_bleached_ && segments_ != UINT8_MAX;
    return std::nullopt;
}

void deliberate_mark::schedule(uint32_t one_in, random_source& random) {
    state_ = one_in != 0 ? state::waiting : state::disabled;
    position_ = static_cast<uint32_t>(std::min<uint64_t>(one_in / 2 + random.below(one_in), UINT32_MAX));
}

bool deliberate_mark::on_data(const wire::tcp_header& header, const departure& what) {
    if (in_flight()) {
        return false;
    }
    if (!due() || what.segments != 1) {
        position_ -= std::min(position_, what.segments);
        return false;
    }
    state_ = state::in_flight;
    position_ = header.seq.raw;
    bytes_ = static_cast<uint16_t>(what.bytes);
    return true;
}

deliberate_mark::verdict deliberate_mark::on_ack(const wire::tcp_header& header, const ack_facts& facts,
                                                 decoded& step) {
    const seq32 marked{position_};
    const bool covered =
        header.ack.after(marked) ||
        std::ranges::any_of(header.options.sack_blocks(), [&](const wire::sack_block& block) {
            return marked.within(block.start, block.end.since(block.start));
        });
    if (!covered) {
        // Without SACK, a segment that overtook others is reported before it is acknowledged.
        state_ = step.ce_packets != 0 && !facts.advances ? state::unprovable : state_;
        return verdict::pending;
    }
    if (step.ce_packets != 0) {
        if (state_ == state::in_flight) {
            --step.ce_packets;
            step.ce_bytes =
                step.ce_packets != 0 ? step.ce_bytes - std::min<uint32_t>(step.ce_bytes, bytes_) : 0;
        }
        return verdict::passed;
    }
    const bool ace_may_have_wrapped = !step.used_option && facts.delivered_segments >= 8;
    return state_ == state::unprovable || ace_may_have_wrapped ? verdict::passed : verdict::concealed;
}

}  // namespace aceline::ecn
