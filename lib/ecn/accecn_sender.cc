#include "ecn/accecn_sender.h"

namespace aceline::ecn {
namespace {

constexpr uint32_t marks_in_ack_of_acks = 3;
// One or two can be copies that the network made.
constexpr uint8_t bare_duplicates_to_judge = 3;

}  // namespace

accecn_sender::accecn_sender(const context& with) {
    if (with.config.feedback_check != 0) {
        check_.schedule(with.config.feedback_check, with.worker.random);
    }
}

void accecn_sender::fall_back(const context& with, path_state& path, fallback reason) {
    path.fall_back(with, reason);
    stop_checks_without_ect(path);
}

void accecn_sender::stop_checks_without_ect(const path_state& path) {
    if (!path.sends_ect()) {
        check_ = {};
    }
}

void accecn_sender::start(const context& with, path_state& path, const wire::tcp_header& header) {
    decoder_.start(header);
    if (decoder_.options() == decoder::option_state::absent) {
        fall_back(with, path, fallback::option_absent);
    }
    note_option_state(with, path);
}

// Table 4.
void accecn_sender::on_bare_handshake_ack(const context& with, path_state& path, uint8_t ace) {
    skips_next_ack_ = true;
    note_handshake_ace(ace);
    if (ace == 0) {
        fall_back(with, path, fallback::ace_zeroed);
    }
}

// Section 3.2.2.2 allows this test. If it skips a real count, the next ACK repeats that count.
bool accecn_sender::is_repeated_handshake_ack(const path_state& path, const wire::tcp_header& header,
                                              const ack_facts& facts, const mark_counts& reported) const {
    if ((handshake_aces_ >> header.ace() & 1) == 0 || !is_bare_ack(header, facts.has_payload)) {
        return false;
    }
    const bool may_be_ack_of_acks =
        (path.uses_ecn_plus_plus() || path.fell_back(fallback::ecn_mangled)) && reported.ce_packets > 1;
    return decoder_.ace_step(header) > facts.delivered_segments && !may_be_ack_of_acks &&
           !decoder_.shows_new_ce_bytes(header);
}

// ECN++ section 3.3.3.1. Data out of order makes a byte counter grow, and an ACK of ACKs reports three marks.
void accecn_sender::watch_for_stripped_sack(const context& with, path_state& path,
                                            const wire::tcp_header& header, const ack_facts& facts,
                                            const decoded& step) {
    const bool may_answer_data = step.used_option ? step.bytes_grew : step.ce_packets < marks_in_ack_of_acks;
    if (facts.advances || header.options.sack_count != 0) {
        bare_duplicates_ = 0;
    } else if (facts.bare_duplicate && may_answer_data) {
        bare_duplicates_ = (bare_duplicates_ + 1) & 3;
        if (bare_duplicates_ == bare_duplicates_to_judge) {
            fall_back(with, path, fallback::sack_stripped);
        }
    }
}

// Sections 3.2.3.2.3 and 3.2.3.2.4.
void accecn_sender::note_option_state(const context& with, path_state& path) {
    if (decoder_.options() == decoder::option_state::available) {
        path.lift(fallback::option_absent);
    } else if (decoder_.options() == decoder::option_state::zeroed) {
        fall_back(with, path, fallback::option_zeroed);
    }
}

// Section 3.2.3.2.5. Marks on our pure ACKs could have wrapped ACE once, but hardly twice in a row.
void accecn_sender::test_consistency(const context& with, path_state& path, const decoded& step) {
    if (step.inconsistent) {
        if (saw_inconsistency_ || !path.sends_ect_on_acks()) {
            fall_back(with, path, fallback::ace_inconsistent);
        }
        saw_inconsistency_ = true;
    } else if (step.ce_packets != 0) {
        saw_inconsistency_ = false;
    }
}

void accecn_sender::judge_deliberate_mark(const context& with, path_state& path,
                                          const wire::tcp_header& header, const ack_facts& facts,
                                          decoded& step) {
    const deliberate_mark::verdict verdict = check_.on_ack(header, facts, step);
    if (verdict == deliberate_mark::verdict::concealed) {
        fall_back(with, path, fallback::mark_concealed);
    } else if (verdict == deliberate_mark::verdict::passed) {
        check_.schedule(with.config.feedback_check, with.worker.random);
    }
}

news accecn_sender::on_ack(const context& with, path_state& path, const wire::tcp_header& header,
                           const ack_facts& facts, mark_counts& reported) {
    if (skips_next_ack_) {
        skips_next_ack_ = false;
        return {};
    }
    if (is_stateless_last_ack(header, facts) || is_repeated_handshake_ack(path, header, facts, reported)) {
        decoder_.note_delivery(facts);
        return {};
    }
    saw_counter_ = true;
    // Only a zero on the third ACK disables feedback. Any later one is three marks (section 3.2.2.4).
    if (path.fell_back(fallback::ace_zeroed)) {
        return {};
    }

    decoded step = decoder_.decode(header, facts, reported);
    if (step.superseded) {
        with.worker.events.add(counter::superseded_acks);
        return {};
    }
    if (step.assumed_wrap) {
        with.worker.events.add(counter::assumed_ace_wraps);
    }
    if (path.fell_back(fallback::option_absent)) {
        note_option_state(with, path);
    }

    if (path.sends_ect_on_acks()) {
        watch_for_stripped_sack(with, path, header, facts, step);
    }
    test_consistency(with, path, step);
    if (first_rounds_.running()) {
        const std::optional<fallback> found = first_rounds_.on_ack(facts, step, reported);
        if (found && (path.sends_ect() || found == fallback::continuous_ce)) {
            fall_back(with, path, *found);
        }
    }
    if (check_.in_flight()) {
        judge_deliberate_mark(with, path, header, facts, step);
    }
    if (path.fell_back(fallback::continuous_ce)) {
        return {};
    }
    return {.ce_packets = std::max(step.ce_packets, step.inconsistent ? 1U : 0U),
            .ce_bytes = step.ce_bytes,
            .sce_bytes = path.uses_sce() ? step.ect1_bytes : 0};
}

// Appendix A.4.
uint64_t accecn_sender::not_ect_bytes(uint64_t bytes_acknowledged, const mark_counts& reported) const {
    if (decoder_.options() != decoder::option_state::available) {
        return 0;
    }
    const uint64_t explained =
        reported.ce_bytes + reported.ect0_bytes + reported.ect1_bytes + decoder_.bytes_since_option();
    return bytes_acknowledged - std::min(bytes_acknowledged, explained);
}

}  // namespace aceline::ecn
